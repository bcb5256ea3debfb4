//! The types of values, and how an entry holds them.
//!
//! A small value is *frozen*: its bytes lie in the entry, and it is thawed for each command. A large one is *shared*:
//! the entry points to it, and a snapshot or `COPY` can hold it too. The first write then clones it, so large
//! collections are built of reference-counted chunks, and a clone copies only the chunks that are written later.

use std::ops::Deref;
use std::sync::Arc;

use crate::copies::CopyCost;
use crate::entry::Entry;
use crate::footprint::{self, footprint};
use crate::key::Millis;
use crate::relocation::{Mover, Progress};
use crate::types::{Hash, List, Set, SortedSet, Stream};

/// The largest value that is frozen after an edit, which copies it twice.
const MAX_FROZEN: usize = 512;
/// The longest string that is kept in its entry when it is set whole.
const MAX_INLINE_STRING: usize = 8 * 1024;

/// A value as bytes, with a number below 15 by which its type can tell its encodings apart.
#[derive(Clone, Copy, Debug)]
pub struct Frozen<'a> {
    pub form: u8,
    pub bytes: &'a [u8],
}

/// What the store needs from each type of value.
pub trait Data: Variant + Clone + Default {
    /// The value as one run of bytes, if it is that already. A value with inner deadlines never is.
    fn freeze(&self) -> Option<Frozen<'_>>;

    fn thaw(frozen: Frozen<'_>) -> Self;

    /// Whether a key that is left with this value ceases to exist.
    fn vanishes(&self) -> bool;

    /// The name that `OBJECT ENCODING` gives.
    fn encoding(&self) -> &'static str;

    /// The bytes that the value holds on the heap, as the allocator rounds them, in constant time. Tables and trees
    /// count as filled to their average.
    fn memory(&self) -> usize;

    /// Gives back the room that it keeps for growth.
    fn fit(&mut self) {}

    /// What writes copy while a clone shares the value, in constant time.
    fn copy_cost(&self) -> CopyCost {
        CopyCost::whole(self.memory())
    }

    /// Offers a bounded number of its blocks to the mover, and returns where to go on. `memory` stays the same.
    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress>;

    /// No later than the earliest deadline inside the value, in constant time.
    fn next_expiry(&self) -> Option<Millis> {
        None
    }
}

/// The link between a type and its case of `Value`.
pub trait Variant: Into<Value> {
    const KIND: Kind;
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! values {
    ($($case:ident($type:ty) = $name:literal,)*) => {
        #[derive(Clone, Debug)]
        pub enum Value {
            $($case($type),)*
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            $($case,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$case,)*];

            /// The name that `TYPE` gives.
            pub fn name(self) -> &'static str {
                match self { $(Self::$case => $name,)* }
            }
        }

        impl Value {
            pub fn kind(&self) -> Kind {
                match self { $(Self::$case(_) => Kind::$case,)* }
            }

            pub fn encoding(&self) -> &'static str {
                match self { $(Self::$case(data) => data.encoding(),)* }
            }

            #[inline]
            pub fn memory(&self) -> usize {
                match self { $(Self::$case(data) => data.memory(),)* }
            }

            /// With the allocation that an entry points to.
            #[inline(never)]
            fn memory_when_shared(&self) -> usize {
                footprint::of_arc::<Value>() + self.memory()
            }

            pub(crate) fn copy_cost(&self) -> CopyCost {
                match self { $(Self::$case(data) => data.copy_cost(),)* }
            }

            pub(crate) fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
                match self { $(Self::$case(data) => data.relocate(from, mover),)* }
            }

            fn fit(&mut self) {
                match self { $(Self::$case(data) => data.fit(),)* }
            }

            pub fn next_expiry(&self) -> Option<Millis> {
                match self { $(Self::$case(data) => data.next_expiry(),)* }
            }

            /// Leaves the empty value of the same type.
            pub fn take(&mut self) -> Self {
                match self { $(Self::$case(data) => Self::$case(std::mem::take(data)),)* }
            }

            pub fn vanishes(&self) -> bool {
                match self { $(Self::$case(data) => data.vanishes(),)* }
            }

            fn freeze(&self) -> Option<Frozen<'_>> {
                match self { $(Self::$case(data) => data.freeze(),)* }
            }

            fn thaw(kind: Kind, frozen: Frozen<'_>) -> Self {
                match kind { $(Kind::$case => Self::$case(Data::thaw(frozen)),)* }
            }
        }

        $(impl From<$type> for Value {
            fn from(data: $type) -> Self {
                Self::$case(data)
            }
        }

        impl Variant for $type {
            const KIND: Kind = Kind::$case;

            fn of(value: &Value) -> Option<&Self> {
                if let Value::$case(data) = value { Some(data) } else { None }
            }

            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$case(data) = value { Some(data) } else { None }
            }
        })*
    };
}

values! {
    String(Vec<u8>) = "string",
    List(List) = "list",
    Set(Set) = "set",
    SortedSet(SortedSet) = "zset",
    Hash(Hash) = "hash",
    Stream(Stream) = "stream",
}

impl Kind {
    #[inline]
    pub(crate) fn from_number(number: u8) -> Self {
        Self::ALL[usize::from(number)]
    }
}

/// A value to read. It borrows nothing, so a command can hold many; but while one is held, a write to its key copies.
#[derive(Clone, Debug)]
pub enum Ref<T> {
    Thawed(T),
    Shared(Arc<Value>),
}

impl<T: Data> Deref for Ref<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Self::Thawed(data) => data,
            Self::Shared(value) => T::of(value).expect("the kind was checked"),
        }
    }
}

impl Entry {
    /// An entry of the keyspace with a value of any type. The value keeps no room for growth, so one that is loaded
    /// counts no more than it did where it was saved.
    pub fn with_value(key: &[u8], value: impl Into<Value>, deadline: Option<Millis>) -> Self {
        let mut value = value.into();
        match value.freeze().filter(|frozen| frozen.bytes.len() <= MAX_FROZEN) {
            Some(frozen) => Self::new_frozen(key, value.kind(), frozen, deadline),
            None => {
                value.fit();
                Self::new_shared(key, Arc::new(value), deadline)
            }
        }
    }

    /// An entry of the keyspace with a string that is set whole.
    #[inline]
    pub fn with_string(key: &[u8], string: &[u8], deadline: Option<Millis>) -> Self {
        match string.len() {
            ..=MAX_INLINE_STRING => Self::new(key, string, deadline),
            _ => Self::new_shared(key, Arc::new(string.to_vec().into()), deadline),
        }
    }

    /// Makes the value a string. Returns the former entry, unless its memory could be used again.
    #[inline]
    pub fn set_string(&mut self, string: &[u8], deadline: Option<Millis>) -> Option<Self> {
        match string.len() {
            ..=MAX_INLINE_STRING => self.set_bytes(string, deadline),
            _ => Some(self.succeed(Self::with_string(self.key(), string, deadline))),
        }
    }

    /// The value, if it is a string.
    #[inline]
    pub fn string(&self) -> Option<&[u8]> {
        match self.shared() {
            None => (self.kind() == Kind::String).then(|| self.bytes()),
            Some(value) => Vec::of(value).map(Vec::as_slice),
        }
    }

    /// The value, if it has this type.
    #[inline]
    pub fn read<T: Data>(&self) -> Option<Ref<T>> {
        if self.kind() != T::KIND {
            return None;
        }
        self.frozen().map(|frozen| Ref::Thawed(T::thaw(frozen))).or_else(|| self.share().map(Ref::Shared))
    }

    /// Looks at the value, whatever its type.
    pub fn inspect<R>(&self, look: impl FnOnce(&Value) -> R) -> R {
        match self.frozen() {
            Some(frozen) => look(&Value::thaw(self.kind(), frozen)),
            None => look(self.shared().expect("a value is frozen or shared")),
        }
    }

    /// Changes the value, if it has this type.
    #[inline]
    pub fn edit<T: Data, R>(&mut self, edit: impl FnOnce(&mut T) -> R) -> Option<R> {
        if self.kind() != T::KIND {
            return None;
        }
        let Some(mut data) = self.frozen().map(T::thaw) else {
            return self.edit_shared(|value| T::of_mut(value).map(edit))?;
        };
        let result = edit(&mut data);
        match data.freeze().filter(|frozen| frozen.bytes.len() <= MAX_FROZEN) {
            Some(frozen) => drop(self.set_frozen(T::KIND, frozen, self.deadline())),
            None => drop(self.succeed(Self::new_shared(self.key(), Arc::new(data.into()), self.deadline()))),
        }
        Some(result)
    }

    /// The name that `OBJECT ENCODING` gives.
    pub fn encoding(&self) -> &'static str {
        match self.frozen() {
            Some(frozen) if self.kind() == Kind::String => crate::types::string::encoding(frozen),
            _ => self.inspect(Value::encoding),
        }
    }

    /// The bytes that the entry and its value take, as the allocator rounds them, in constant time.
    #[inline(always)]
    pub fn memory(&self) -> usize {
        footprint(self.size()) + self.shared().map_or(0, Value::memory_when_shared)
    }

    /// When the key, or something inside its value, expires next.
    #[inline]
    pub fn next_expiry(&self) -> Option<Millis> {
        self.deadline().into_iter().chain(self.inner_deadline()).min()
    }
}
