//! Lua's allocator, which counts and limits.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use mlua_sys as ffi;
use slotwise_protocol::resp::MayGrow;

/// How much a script may take before it asks, and between two questions.
pub const GRANT: usize = 1 << 20;

/// Lua's values hold nothing wider than a double or a pointer.
const ALIGNMENT: usize = 8;

/// Blocks this small are never refused: Lua makes a few error messages where it could not catch a failure, and would
/// end the process. The hook stops a script that passes the limit with them.
const ALWAYS_GRANTED: usize = 256;

/// What every coroutine of an interpreter can find, as its allocator's data.
pub struct Shared {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    /// Beyond this, `may_grow` is asked.
    pub granted: Cell<usize>,
    pub may_grow: Cell<MayGrow>,
    /// Whether Lua's own code is running, in a protected call. Only then may an allocation fail.
    pub in_lua: Cell<bool>,
    pub main: Cell<*mut ffi::lua_State>,
    /// The `Context` of the call under way.
    pub context: Cell<*mut c_void>,
}

impl Shared {
    pub fn new() -> Self {
        Self {
            used: Cell::new(0),
            limit: Cell::new(crate::MAX_MEMORY),
            granted: Cell::new(usize::MAX),
            may_grow: Cell::new(|_| true),
            in_lua: Cell::new(false),
            main: Cell::new(ptr::null_mut()),
            context: Cell::new(ptr::null_mut()),
        }
    }

    #[inline]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        let wanted = self.used.get().saturating_add(bytes);
        wanted <= self.limit.get() && (wanted <= self.granted.get() || self.ask(bytes))
    }

    #[cold]
    fn ask(&self, bytes: usize) -> bool {
        let is_granted = self.may_grow.get()(bytes + GRANT);
        if is_granted {
            self.granted.set(self.used.get() + bytes + GRANT);
        }
        is_granted
    }
}

/// # Safety
/// `shared` points to a `Shared`, and `block` is null or a block of `old` bytes from this function.
pub unsafe extern "C" fn allocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: the caller's promise. No size comes near `isize::MAX`: it is within the limit, or `Stack` checked it.
    unsafe {
        let shared = &*shared.cast::<Shared>();
        if new > ALWAYS_GRANTED && new > old && shared.in_lua.get() && !shared.has_room_for(new - old) {
            return ptr::null_mut();
        }
        shared.used.set(shared.used.get() - old + new);
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGNMENT);
        if new == 0 {
            if !block.is_null() {
                alloc::dealloc(block.cast(), layout(old));
            }
            return ptr::null_mut();
        }
        let moved =
            if block.is_null() { alloc::alloc(layout(new)) } else { alloc::realloc(block.cast(), layout(old), new) };
        if moved.is_null() {
            alloc::handle_alloc_error(layout(new));
        }
        moved.cast()
    }
}
