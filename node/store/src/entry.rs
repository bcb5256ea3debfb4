//! A key, its value and its deadline in one allocation, behind one word.
//!
//! ```text
//! word:        tag (16 bits) | address (45 bits) | unused | has inner deadlines | has deadline
//! allocation:  header (8 bytes) | [long lengths (16)] | key | value | [deadline (8)]
//! ```
//!
//! The tag is a piece of the key's hash, so a table can place and reject entries without reading them.
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::mem::ManuallyDrop;
use std::num::NonZero;
use std::ptr::NonNull;
use std::sync::Arc;
use std::{fmt, slice};

use crate::copies;
use crate::key::Millis;
use crate::prefetch::Hint;
use crate::relocation::Block;
use crate::value::{Frozen, Kind, Value};

const TAG_SHIFT: u32 = 48;
const HAS_DEADLINE: usize = 1;
const HAS_INNER_DEADLINES: usize = 2;
const ADDRESS: usize = (1 << TAG_SHIFT) - 8;

/// As a key length: both lengths follow the header as whole words.
const LONG: u8 = u8::MAX;
/// As a form: the value's bytes are the pointer of an `Arc<Value>`.
const SHARED: u8 = 15;

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    /// The `Kind` in the low four bits, and the form in the high four.
    kind_and_form: u8,
    marks: u8,
    usage: [u8; 3],
    key_length: u8,
    value_length: u16,
}

/// Offsets into an allocation.
struct Shape {
    key: usize,
    value: usize,
    value_end: usize,
    size: usize,
}

impl Shape {
    #[inline]
    fn new(key_length: usize, value_length: usize, has_deadline: bool) -> Self {
        let is_long = key_length >= LONG.into() || value_length > u16::MAX.into();
        let key = size_of::<Header>() + if is_long { size_of::<[usize; 2]>() } else { 0 };
        let value_end = key + key_length + value_length;
        Self { key, value: key + key_length, value_end, size: value_end + if has_deadline { 8 } else { 0 } }
    }

    #[inline]
    fn layout(&self) -> Layout {
        Layout::from_size_align(self.size, align_of::<Header>()).expect("an entry fits in memory")
    }
}

/// A key with a value, and perhaps a deadline. Large hashes and sets keep their fields in entries too.
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation as a `Box` would, and at most an `Arc<Value>`, which is `Send` and `Sync`.
unsafe impl Send for Entry {}
// SAFETY: as above, and nothing changes through a shared reference.
unsafe impl Sync for Entry {}

impl Entry {
    /// An entry whose value is plain bytes, of any length, kept in the entry itself.
    #[inline]
    pub fn new(key: &[u8], value: &[u8], deadline: Option<Millis>) -> Self {
        Self::allocate(key, Kind::String as u8, value, deadline)
    }

    pub(crate) fn new_frozen(key: &[u8], kind: Kind, frozen: Frozen<'_>, deadline: Option<Millis>) -> Self {
        assert!(frozen.form < SHARED);
        Self::allocate(key, kind as u8 | frozen.form << 4, frozen.bytes, deadline)
    }

    pub(crate) fn new_shared(key: &[u8], value: Arc<Value>, deadline: Option<Millis>) -> Self {
        let (kind, expires) = (value.kind(), value.next_expiry().is_some());
        let pointer = Arc::into_raw(value).expose_provenance().to_ne_bytes();
        let mut entry = Self::allocate(key, kind as u8 | SHARED << 4, &pointer, deadline);
        entry.set_bits(HAS_INNER_DEADLINES, if expires { HAS_INNER_DEADLINES } else { 0 });
        entry
    }

    #[inline]
    fn allocate(key: &[u8], kind_and_form: u8, value: &[u8], deadline: Option<Millis>) -> Self {
        let shape = Shape::new(key.len(), value.len(), deadline.is_some());
        let is_long = shape.key > size_of::<Header>();
        let key_length = if is_long { LONG } else { key.len() as u8 };
        let header = Header { kind_and_form, marks: 0, usage: [0; 3], key_length, value_length: value.len() as u16 };
        // SAFETY: the size is never zero.
        let base = NonNull::new(unsafe { alloc(shape.layout()) }).unwrap_or_else(|| handle_alloc_error(shape.layout()));
        assert_eq!(base.addr().get() & !ADDRESS, 0, "addresses must fit in 48 bits");
        // SAFETY: the writes cover exactly the `shape.size` bytes just allocated, which are aligned for the header.
        unsafe {
            base.cast().write(header);
            if is_long {
                base.add(size_of::<Header>()).cast().write([key.len(), value.len()]);
            }
            base.add(shape.key).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            base.add(shape.value).as_ptr().copy_from_nonoverlapping(value.as_ptr(), value.len());
            if let Some(deadline) = deadline {
                base.add(shape.value_end).cast().write_unaligned(deadline);
            }
        }
        Self(base.map_addr(|address| address | if deadline.is_some() { HAS_DEADLINE } else { 0 }))
    }

    #[inline]
    fn base(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|word| word & ADDRESS)
    }

    #[inline]
    fn set_bits(&mut self, mask: usize, bits: usize) {
        self.0 = self.0.map_addr(|word| NonZero::new(word.get() & !mask | bits).expect("the address is not null"));
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: every allocation starts with a header, and lives as long as `self`.
        unsafe { &*self.base().cast() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: as above, and `self` is the only owner.
        unsafe { &mut *self.base().cast() }
    }

    #[inline]
    fn shape(&self) -> Shape {
        let [key, value] = match self.header().key_length {
            // SAFETY: `allocate` wrote the two lengths after the header.
            LONG => unsafe { self.base().add(size_of::<Header>()).cast::<[usize; 2]>().read() },
            length => [length.into(), self.header().value_length.into()],
        };
        Shape::new(key, value, self.has_deadline())
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape is the one that the allocation was made and filled with.
        unsafe { slice::from_raw_parts(self.base().add(shape.key), shape.value - shape.key) }
    }

    /// The bytes kept in the entry: for one made by `new`, its value.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: as in `key`.
        unsafe { slice::from_raw_parts(self.base().add(shape.value), shape.value_end - shape.value) }
    }

    #[inline]
    pub fn has_deadline(&self) -> bool {
        self.0.addr().get() & HAS_DEADLINE != 0
    }

    /// Whether the entry or something inside its value has a deadline. It reads no memory.
    #[inline]
    pub(crate) fn can_expire(&self) -> bool {
        self.0.addr().get() & (HAS_DEADLINE | HAS_INNER_DEADLINES) != 0
    }

    /// The earliest deadline inside the value, such as that of a hash's field.
    #[inline]
    pub fn inner_deadline(&self) -> Option<Millis> {
        if self.0.addr().get() & HAS_INNER_DEADLINES == 0 { None } else { self.shared()?.next_expiry() }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        // SAFETY: with the flag set, the deadline follows the value.
        self.has_deadline()
            .then(|| unsafe { self.base().add(self.shape().value_end).cast::<Millis>().read_unaligned() })
    }

    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        match (self.has_deadline(), deadline) {
            (false, None) => {}
            // SAFETY: as in `deadline`.
            (true, Some(at)) => unsafe { self.base().add(self.shape().value_end).cast::<Millis>().write_unaligned(at) },
            _ => drop(self.succeed(self.copy(self.key(), deadline))),
        }
    }

    /// Makes the value plain bytes. Returns the former entry, unless its memory could be used again.
    #[inline]
    pub fn set_bytes(&mut self, value: &[u8], deadline: Option<Millis>) -> Option<Self> {
        self.set_frozen(Kind::String, Frozen { form: 0, bytes: value }, deadline)
    }

    #[inline]
    pub(crate) fn set_frozen(&mut self, kind: Kind, frozen: Frozen<'_>, deadline: Option<Millis>) -> Option<Self> {
        if self.is_shared() || self.bytes().len() != frozen.bytes.len() || self.has_deadline() != deadline.is_some() {
            return Some(self.succeed(Self::new_frozen(self.key(), kind, frozen, deadline)));
        }
        assert!(frozen.form < SHARED);
        self.header_mut().kind_and_form = kind as u8 | frozen.form << 4;
        // SAFETY: the old value has the same length, and `&mut self` keeps the two from overlapping.
        unsafe {
            self.base().add(self.shape().value).copy_from_nonoverlapping(frozen.bytes.as_ptr(), frozen.bytes.len())
        };
        self.set_deadline(deadline);
        None
    }

    /// Puts an entry with the same key in this one's place, and returns this one.
    pub(crate) fn succeed(&mut self, mut successor: Self) -> Self {
        successor.set_tag(self.tag());
        successor.set_marks(self.marks());
        successor.header_mut().usage = self.header().usage;
        std::mem::replace(self, successor)
    }

    /// The same value under another key or deadline. A shared value is not copied.
    pub fn copy(&self, key: &[u8], deadline: Option<Millis>) -> Self {
        let mut copy = match self.share() {
            Some(value) => Self::new_shared(key, value, deadline),
            None => Self::allocate(key, self.header().kind_and_form, self.bytes(), deadline),
        };
        copy.header_mut().usage = self.header().usage;
        copy
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::from_number(self.header().kind_and_form & 15)
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.header().kind_and_form >> 4 == SHARED
    }

    /// The value, if it is kept in the entry.
    #[inline]
    pub(crate) fn frozen(&self) -> Option<Frozen<'_>> {
        (!self.is_shared()).then(|| Frozen { form: self.header().kind_and_form >> 4, bytes: self.bytes() })
    }

    #[inline]
    fn shared_pointer(&self) -> Option<*const Value> {
        let address = self.is_shared().then(|| self.bytes().try_into().expect("a pointer's bytes"))?;
        Some(std::ptr::with_exposed_provenance(usize::from_ne_bytes(address)))
    }

    /// The value, if it is kept apart from the entry.
    #[inline]
    pub(crate) fn shared(&self) -> Option<&Value> {
        // SAFETY: the pointer came from `Arc::into_raw`, and this entry holds that reference.
        self.shared_pointer().map(|value| unsafe { &*value })
    }

    pub(crate) fn share(&self) -> Option<Arc<Value>> {
        // SAFETY: as in `shared`. `ManuallyDrop` leaves the entry's own reference alone.
        self.shared_pointer().map(|value| Arc::clone(&ManuallyDrop::new(unsafe { Arc::from_raw(value) })))
    }

    /// Changes a shared value, after copying it if a snapshot or another key holds it too.
    pub(crate) fn edit_shared<R>(&mut self, edit: impl FnOnce(&mut Value) -> R) -> Option<R> {
        // SAFETY: as in `shared`. If `make_mut` swaps the reference, the new one is stored before `edit` can unwind.
        let mut value = ManuallyDrop::new(unsafe { Arc::from_raw(self.shared_pointer()?) });
        copies::make_mut(&mut value, |value| size_of::<Value>() + value.copy_cost().once);
        let address = Arc::into_raw(ManuallyDrop::into_inner(value)).expose_provenance();
        // SAFETY: a shared entry's value is one pointer long. `make_mut` left this entry the only owner of the value.
        let value = unsafe {
            self.base().add(self.shape().value).cast::<usize>().write_unaligned(address);
            &mut *std::ptr::with_exposed_provenance_mut::<Value>(address)
        };
        let result = edit(value);
        self.set_bits(HAS_INNER_DEADLINES, if value.next_expiry().is_some() { HAS_INNER_DEADLINES } else { 0 });
        Some(result)
    }

    /// The size of the entry's own allocation.
    #[inline]
    pub fn size(&self) -> usize {
        self.shape().size
    }

    /// The entry's own allocation.
    pub(crate) fn block(&self) -> Block {
        Block { address: self.base().addr(), size: self.size() }
    }

    #[inline]
    pub(crate) fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(crate) fn set_tag(&mut self, tag: u16) {
        self.set_bits(usize::MAX << TAG_SHIFT, usize::from(tag) << TAG_SHIFT);
    }

    /// One bit for each snapshot that can run.
    #[inline]
    pub(crate) fn marks(&self) -> u8 {
        self.header().marks
    }

    #[inline]
    pub(crate) fn set_marks(&mut self, marks: u8) {
        self.header_mut().marks = marks;
    }

    /// 24 bits that say how recently or often the key was used.
    #[inline]
    pub(crate) fn usage(&self) -> u32 {
        let [a, b, c] = self.header().usage;
        u32::from_le_bytes([a, b, c, 0])
    }

    #[inline]
    pub(crate) fn set_usage(&mut self, usage: u32) {
        let [a, b, c, _] = usage.to_le_bytes();
        self.header_mut().usage = [a, b, c];
    }

    #[inline]
    pub(crate) fn hint(&self) -> Option<Hint> {
        Hint::at(self.base())
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let mut clone = self.copy(self.key(), self.deadline());
        clone.set_tag(self.tag());
        clone
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this gives up the reference that `new_shared` took, and frees with the layout of `allocate`.
        unsafe {
            if let Some(value) = self.shared_pointer() {
                drop(Arc::from_raw(value));
            }
            dealloc(self.base(), self.shape().layout());
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {} until {:?}", self.kind(), self.key().escape_ascii(), self.deadline())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_behaves_like_its_three_fields() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes =
            |rng: &mut fastrand::Rng| vec![rng.u8(..); rng.choice([0, 1, 16, 254, 255, 256, 65535, 65536]).unwrap()];
        for _ in 0..200 {
            let (key, mut value, mut deadline) = (bytes(&mut rng), bytes(&mut rng), None);
            let mut entry = Entry::new(&key, &value, deadline);
            entry.set_tag(0xbeef);
            entry.set_usage(0xabcdef);
            for _ in 0..20 {
                deadline = rng.bool().then(|| rng.i64(..));
                match rng.u8(..4) {
                    0 => entry.set_deadline(deadline),
                    1 => {
                        value = bytes(&mut rng);
                        entry.set_bytes(&value, deadline);
                    }
                    2 => drop(entry.succeed(Entry::new_shared(&key, Arc::new(Value::String(value.clone())), deadline))),
                    _ => {
                        entry = entry.clone();
                        entry.set_deadline(deadline);
                    }
                }
                assert_eq!((entry.key(), entry.string(), entry.deadline()), (&key[..], Some(&value[..]), deadline));
                assert_eq!((entry.tag(), entry.usage()), (0xbeef, 0xabcdef));
            }
        }
    }

    #[test]
    fn a_shared_value_is_copied_on_write_and_freed_once() {
        let value = Arc::new(Value::String(b"old".to_vec()));
        let mut entry = Entry::new_shared(b"k", value.clone(), None);
        let copy = entry.clone();
        entry.edit_shared(|value| *value = Value::String(b"new".to_vec()));
        assert_eq!((entry.string(), copy.string()), (Some(&b"new"[..]), Some(&b"old"[..])));
        drop(copy);
        assert_eq!(Arc::strong_count(&value), 1);
    }

    #[test]
    fn the_overhead_is_eight_bytes_and_a_word() {
        assert_eq!(Entry::new(&[0; 16], &[0; 32], None).size(), 56);
        assert_eq!(size_of::<Option<Entry>>(), 8);
    }
}
