//! The ways from Lua into Rust: functions, and the hook that stops a script.

use std::borrow::Cow;
use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;
use std::{mem, ptr};

use mlua_sys as ffi;

use super::memory::Shared;
use super::{Fault, Result, Slot, Stack, Value};
use crate::context::{Context, Stop};
use crate::libs::number_text;

/// How many instructions pass between two looks at the host and the memory.
const HOOK_INTERVAL: c_int = 10_000;

/// A Lua function written in Rust. Its results are what it leaves on the stack.
pub type Native = fn(&mut Call) -> Result;

pub struct Call<'a, 'c> {
    pub args: Args<'a>,
    pub stack: Stack<'a>,
    pub context: &'a mut Context<'c>,
}

/// A call's arguments, numbered from 1.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    state: *mut ffi::lua_State,
    count: usize,
    call: PhantomData<&'a [u8]>,
}

impl<'a> Args<'a> {
    pub fn count(self) -> usize {
        self.count
    }

    #[inline]
    pub fn get(self, number: usize) -> Value<'a> {
        // SAFETY: arguments lie below the stack's floor, so they stay for the whole call.
        if (1..=self.count).contains(&number) { unsafe { Value::at(self.state, number as c_int) } } else { Value::Nil }
    }

    /// A missing argument's slot is one that always reads as nil.
    pub fn slot(self, number: usize) -> Slot {
        Slot(if (1..=self.count).contains(&number) { number as c_int } else { c_int::MAX })
    }

    /// A number, or a string that Lua reads as one.
    #[inline]
    pub fn number(self, number: usize) -> Result<f64> {
        let index = number as c_int;
        // SAFETY: there is an argument at the index. Neither call changes it.
        unsafe {
            match self.get(number) {
                Value::Number(value) => Ok(value),
                Value::String(_) if ffi::lua_isnumber(self.state, index) != 0 => {
                    Ok(ffi::lua_tonumber(self.state, index))
                }
                _ => Err(self.mismatch(number, "number")),
            }
        }
    }

    pub fn integer_or(self, number: usize, default: i64) -> Result<i64> {
        if self.get(number) == Value::Nil { Ok(default) } else { self.number(number).map(|value| value as i64) }
    }

    /// A string, or a number as Lua writes it.
    pub fn text(self, number: usize) -> Result<Cow<'a, [u8]>> {
        match self.get(number) {
            Value::String(bytes) => Ok(bytes.into()),
            Value::Number(value) => Ok(number_text(value).into()),
            _ => Err(self.mismatch(number, "string")),
        }
    }

    pub fn mismatch(self, number: usize, expected: &str) -> Fault {
        let found = if number > self.count { "no value" } else { self.get(number).type_name() };
        Fault::argument(number, format!("{expected} expected, got {found}"))
    }
}

/// A function that is under way.
pub struct Frame {
    pub name: String,
    /// Such as `@user_script`.
    pub source: String,
    pub short_source: String,
    /// `None` in a function that is not written in Lua.
    pub line: Option<c_int>,
}

impl Stack<'_> {
    /// The running function at level 0, its caller at level 1, and so on.
    pub fn frame(&self, level: c_int) -> Option<Frame> {
        // SAFETY: zeros are a valid record, and Lua fills it with null or terminated strings. These options push nothing.
        unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            if ffi::lua_getstack(self.state, level, &mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.state, c"nSl".as_ptr(), &mut record);
            let text = |start: *const _| if ptr::eq(start, ptr::null()) { c"?" } else { CStr::from_ptr(start) };
            let [name, source, short_source] = [record.name, record.source, record.short_src.as_ptr()]
                .map(|at| text(at).to_string_lossy().into_owned());
            Some(Frame { name, source, short_source, line: (record.currentline > 0).then_some(record.currentline) })
        }
    }

    /// The message of a fault, as Lua's own library words it.
    fn describe(&self, fault: &Fault) -> Option<String> {
        let place = self.frame(1).and_then(|frame| Some(format!("{}:{}: ", frame.short_source, frame.line?)));
        let place = place.unwrap_or_default();
        match fault {
            Fault::Message(text) => Some(format!("{place}{text}")),
            Fault::Argument(number, text) => {
                Some(format!("{place}bad argument #{number} to '{}' ({text})", self.frame(0)?.name))
            }
            Fault::Raised => None,
        }
    }
}

/// Pushes a function. With `guarded` at 1, it takes the C function on top as the one that it guards.
///
/// # Safety
/// There is room for one more value.
pub unsafe fn push_native(state: *mut ffi::lua_State, native: Native, guarded: c_int) {
    // SAFETY: the caller's promise. Without the debug library, scripts cannot change upvalues.
    unsafe {
        ffi::lua_pushlightuserdata(state, native as *mut c_void);
        if guarded == 0 {
            ffi::lua_pushcclosure(state, plain_trampoline, 1);
        } else {
            ffi::lua_insert(state, -2);
            ffi::lua_pushcclosure(state, guard_trampoline, 2);
        }
    }
}

unsafe extern "C-unwind" fn plain_trampoline(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua calls it as the closure that `push_native` made. This frame owns nothing when the error is raised.
    unsafe {
        match run_native(state) {
            Some(results) => results,
            None => ffi::lua_error(state),
        }
    }
}

unsafe extern "C-unwind" fn guard_trampoline(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: as above. The guarded function finds the stack as Lua passed it, and uses no upvalues.
    unsafe {
        match run_native(state) {
            Some(0) => match ffi::lua_tocfunction(state, ffi::lua_upvalueindex(2)) {
                Some(guarded) => guarded(state),
                None => 0,
            },
            Some(results) => results,
            None => ffi::lua_error(state),
        }
    }
}

/// # Safety
/// A `Vm::call` is under way, and no Rust code that it has reached is: Rust never calls back into Lua.
#[inline]
unsafe fn enter<'a>(state: *mut ffi::lua_State) -> (&'a Shared, &'a mut Context<'a>) {
    // SAFETY: `Vm` has set both pointers, and the caller's promise makes this the only use of the context.
    unsafe {
        let mut shared = ptr::null_mut();
        ffi::lua_getallocf(state, &mut shared);
        let shared = &*shared.cast::<Shared>();
        shared.in_lua.set(false);
        (shared, &mut *shared.context.get().cast())
    }
}

/// Returns the number of results, or leaves an error on top.
///
/// # Safety
/// Only for the trampolines.
#[inline]
unsafe fn run_native(state: *mut ffi::lua_State) -> Option<c_int> {
    // SAFETY: the first upvalue is a `Native`. Lua gives each call some free slots, so the message has room.
    unsafe {
        let native: Native = mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        let (shared, context) = enter(state);
        let count = ffi::lua_gettop(state);
        let args = Args { state, count: count as usize, call: PhantomData };
        let mut call = Call { args, stack: Stack::new(state, shared, count, count), context };
        let results = native(&mut call).map(|()| call.stack.height() as c_int).map_err(|fault| {
            if let Some(message) = call.stack.describe(&fault) {
                ffi::lua_settop(state, count);
                ffi::lua_pushlstring_(state, message.as_ptr().cast(), message.len());
            }
        });
        shared.in_lua.set(true);
        results.ok()
    }
}

/// Starts the count to the hook. Coroutines inherit it.
///
/// # Safety
/// The state is live.
pub unsafe fn watch(state: *mut ffi::lua_State) {
    // SAFETY: it only sets fields.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_INTERVAL) };
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua runs only in `Vm::call`, and gives a hook free slots. This frame owns nothing when the error is raised.
    unsafe {
        let (shared, context) = enter(state);
        let top = ffi::lua_gettop(state);
        if context.stopped.is_none() && Stack::new(state, shared, top, top).afford(0).is_err() {
            context.stopped = Some(Stop::Memory);
        }
        let stop = context.should_stop();
        shared.in_lua.set(true);
        if stop {
            // From now on every instruction raises, so catching the error gains nothing.
            for thread in [state, shared.main.get()] {
                ffi::lua_sethook(thread, Some(hook), ffi::LUA_MASKCOUNT, 1);
            }
            ffi::lua_pushboolean(state, 0);
            ffi::lua_error(state);
        }
    }
}
