//! A safe interface to Lua's C API. All of this crate's unsafe code is here.
//!
//! Lua raises errors with `longjmp`, which must never skip a Rust frame that owns something. So Rust only makes calls
//! that cannot raise:
//!
//! - Tables are read and written raw, and keys are checked first.
//! - While Rust runs, the allocator refuses nothing. [`Stack`] checks the limit itself, and returns a [`Fault`].
//! - Collecting garbage runs no code, because scripts cannot make userdata.
//! - A [`Native`] returns its error, and the trampoline raises it once the function's frame is gone.
//! - Lua is entered only through [`Vm::call`], which is protected.
#![allow(unsafe_code)]

mod entry;
mod memory;
mod stack;
mod value;

use std::ffi::c_int;
use std::ptr::{self, NonNull};

use mlua_sys as ffi;

pub use self::entry::{Args, Call, Native};
use self::memory::Shared;
pub use self::stack::{Handle, Slot, Stack};
pub use self::value::{Fault, Result, Value};
use crate::context::Context;

/// The error handler stays at the bottom of the main thread's stack.
const HANDLER: c_int = 1;

/// Lua's own pace of collection, in percent.
const COLLECTOR_PACE: c_int = 200;

pub struct Vm {
    state: *mut ffi::lua_State,
    shared: NonNull<Shared>,
}

// SAFETY: a Lua state has no tie to a thread. `Shared` points outside the `Vm` only during `call`.
unsafe impl Send for Vm {}

impl Vm {
    /// An interpreter with the base, coroutine, table, string, math and os libraries. `handler` sees each error that
    /// ends a call, where it is raised.
    pub fn new(handler: Native) -> Self {
        let shared = NonNull::from(Box::leak(Box::new(Shared::new())));
        // SAFETY: `shared` outlives the state. The allocator does not fail yet, so nothing here raises.
        let state = unsafe {
            let state = ffi::lua_newstate(memory::allocate, shared.as_ptr().cast());
            shared.as_ref().main.set(state);
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math, ffi::luaopen_os]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            entry::push_native(state, handler, 0);
            state
        };
        Self { state, shared }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it is freed only on drop, and never borrowed mutably.
        unsafe { self.shared.as_ref() }
    }

    /// The main thread's stack, emptied.
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: no call is under way, and the borrow keeps others from the stack.
        unsafe {
            ffi::lua_settop(self.state, HANDLER);
            Stack::new(self.state, self.shared(), HANDLER, HANDLER)
        }
    }

    /// Calls the function that is first on the stack, with the values above it. They are replaced by so many results
    /// or, if it fails, by its error.
    pub fn call(&mut self, context: &mut Context, results: u8) -> (bool, Stack<'_>) {
        let (state, shared) = (self.state, self.shared());
        // SAFETY: the call is protected. `context` is borrowed throughout, and forgotten before that ends.
        unsafe {
            let arguments = ffi::lua_gettop(state) - HANDLER - 1;
            assert!(arguments >= 0 && c_int::from(results) < ffi::LUA_MINSTACK - HANDLER);
            entry::watch(state);
            shared.context.set(ptr::from_mut(context).cast());
            shared.in_lua.set(true);
            let status = ffi::lua_pcall(state, arguments, results.into(), HANDLER);
            shared.in_lua.set(false);
            shared.context.set(ptr::null_mut());
            (status == 0, Stack::new(state, shared, HANDLER, ffi::lua_gettop(state)))
        }
    }

    /// Bytes in use, garbage included.
    pub fn memory(&self) -> usize {
        self.shared().used.get()
    }

    pub fn set_memory_limit(&mut self, limit: usize) {
        self.shared().limit.set(limit.min(crate::MAX_MEMORY));
        self.shared().granted.set(usize::MAX);
    }

    /// It holds until the limit is next set.
    pub fn ask_before_growing(&mut self, may_grow: slotwise_protocol::resp::MayGrow) {
        let shared = self.shared();
        shared.may_grow.set(may_grow);
        shared.granted.set(shared.used.get() + memory::GRANT);
    }

    pub fn collect(&mut self) {
        // SAFETY: collecting runs no code, and cannot fail outside Lua.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
    }

    /// Undoes what a script did with `collectgarbage`.
    pub fn reset_collector(&mut self) {
        for (option, value) in
            [(ffi::LUA_GCSETPAUSE, COLLECTOR_PACE), (ffi::LUA_GCSETSTEPMUL, COLLECTOR_PACE), (ffi::LUA_GCRESTART, 0)]
        {
            // SAFETY: these only set numbers.
            unsafe { ffi::lua_gc(self.state, option, value) };
        }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both are ours, and the state, which uses `shared`, goes first.
        unsafe {
            ffi::lua_close(self.state);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}
