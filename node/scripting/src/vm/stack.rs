//! Lua's stack. Misuse is a bug and panics; what a script can cause is a [`Fault`].

use std::ffi::{CStr, c_int};
use std::ptr;

use mlua_sys as ffi;

use super::entry::{self, Native};
use super::memory::Shared;
use super::{Fault, Result, Value};

/// What Lua needs for a place in a table: at most a hash node.
const BYTES_PER_ELEMENT: usize = 40;

/// A place on the stack, counted from 1.
#[derive(Clone, Copy, Debug)]
pub struct Slot(pub(super) c_int);

/// A value that is kept from the garbage collector. The default is nil.
#[derive(Clone, Copy, Debug)]
pub struct Handle(c_int);

impl Default for Handle {
    fn default() -> Self {
        Self(ffi::LUA_REFNIL)
    }
}

pub struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    shared: &'a Shared,
    /// The values up to here cannot be removed, so their strings may be borrowed for longer.
    floor: c_int,
    top: c_int,
    /// The highest slot that may be filled. One more exists above it, as a spare for values that pass through.
    ceiling: c_int,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// `top` is the height of the state's stack, in a frame that began with `floor` values. Nothing else changes it for
    /// the lifetime.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State, shared: &'a Shared, floor: c_int, top: c_int) -> Self {
        Self { state, shared, floor, top, ceiling: floor + ffi::LUA_MINSTACK - 2 }
    }

    /// How many values lie above the floor.
    pub fn height(&self) -> usize {
        (self.top - self.floor) as usize
    }

    /// The place of the last value pushed.
    #[inline]
    pub fn top(&self) -> Slot {
        Slot(self.top)
    }

    #[inline]
    pub fn get(&self, Slot(index): Slot) -> Value<'_> {
        // SAFETY: the index is on the stack, and removing a value takes `&mut self`.
        if index <= self.top { unsafe { Value::at(self.state, index) } } else { Value::Nil }
    }

    #[inline]
    pub fn last(&self) -> Value<'_> {
        self.get(self.top())
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(Slot(self.top - 1));
    }

    /// Removes all above a slot.
    #[inline]
    pub fn truncate(&mut self, Slot(index): Slot) {
        assert!((self.floor..=self.top).contains(&index));
        self.top = index;
        // SAFETY: the stack only shrinks, and not below the floor.
        unsafe { ffi::lua_settop(self.state, index) };
    }

    /// Removes all values above the floor but the last few.
    pub fn retain_last(&mut self, count: usize) {
        while self.height() > count {
            self.top -= 1;
            // SAFETY: the index is on the stack, and above the floor.
            unsafe { ffi::lua_remove(self.state, self.floor + 1) };
        }
    }

    /// Moves the last value down to the floor.
    pub fn sink(&mut self) {
        assert!(self.height() > 0);
        // SAFETY: the index is on the stack, and above the floor.
        unsafe { ffi::lua_insert(self.state, self.floor + 1) };
    }

    /// Fails unless this much more fits the limit, if need be after a collection. Also for buffers outside Lua.
    #[inline]
    pub fn afford(&self, bytes: usize) -> Result {
        if self.shared.has_room_for(bytes) {
            return Ok(());
        }
        // SAFETY: collecting runs no code, and frees nothing that is on the stack.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
        if self.shared.has_room_for(bytes) { Ok(()) } else { Err(Fault::MEMORY) }
    }

    /// Counts one more value, which the caller pushes, and sees that a spare slot remains.
    #[inline]
    fn grow(&mut self) -> Result<Slot> {
        if self.top >= self.ceiling {
            // SAFETY: it reports Lua's limit by its result.
            if unsafe { ffi::lua_checkstack(self.state, ffi::LUA_MINSTACK) } == 0 {
                return Err("stack overflow".into());
            }
            self.ceiling = self.top + ffi::LUA_MINSTACK - 1;
        }
        self.top += 1;
        Ok(self.top())
    }

    /// Pushes a value that is neither a table, a function nor a coroutine.
    #[inline]
    pub fn push(&mut self, value: Value) -> Result {
        if let Value::String(bytes) = value {
            self.afford(bytes.len())?;
        }
        self.grow()?;
        // SAFETY: there is room for one value.
        unsafe {
            match value {
                Value::Nil => ffi::lua_pushnil(self.state),
                Value::Boolean(value) => ffi::lua_pushboolean(self.state, value.into()),
                Value::Number(value) => ffi::lua_pushnumber(self.state, value),
                Value::String([]) => ffi::lua_pushlstring_(self.state, c"".as_ptr(), 0),
                Value::String(bytes) => ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len()),
                Value::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                Value::Table | Value::Function | Value::Coroutine => unreachable!("a type is not a value"),
            }
        }
        Ok(())
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: impl AsRef<[u8]>) -> Result {
        self.push(Value::String(bytes.as_ref()))
    }

    #[inline]
    pub fn push_number(&mut self, number: impl Into<f64>) -> Result {
        self.push(Value::Number(number.into()))
    }

    pub fn push_copy(&mut self, Slot(index): Slot) -> Result {
        if index > self.top {
            return self.push(Value::Nil);
        }
        self.grow()?;
        // SAFETY: the index is on the stack, and there is room.
        unsafe { ffi::lua_pushvalue(self.state, index) };
        Ok(())
    }

    pub fn push_globals(&mut self) -> Result<Slot> {
        let slot = self.grow()?;
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.state, ffi::LUA_GLOBALSINDEX) };
        Ok(slot)
    }

    /// Pushes a table with room for a sequence and for other fields.
    #[inline]
    pub fn push_table(&mut self, items: usize, fields: usize) -> Result<Slot> {
        self.afford(items.saturating_add(fields).saturating_mul(BYTES_PER_ELEMENT))?;
        let slot = self.grow()?;
        // SAFETY: there is room. Sizes that fit the memory limit are below those at which Lua raises.
        unsafe { ffi::lua_createtable(self.state, items as c_int, fields as c_int) };
        Ok(slot)
    }

    pub fn push_native(&mut self, native: Native) -> Result {
        self.grow()?;
        // SAFETY: there is room.
        unsafe { entry::push_native(self.state, native, 0) };
        Ok(())
    }

    /// Puts a guard before the function of Lua's library that is on top, which must have no upvalues. The guard runs
    /// first and, unless it fails or pushes results, the function follows.
    pub fn guard(&mut self, guard: Native) {
        // SAFETY: the top is on the stack, and `ceiling` leaves one slot spare.
        unsafe {
            assert!(self.height() > 0 && ffi::lua_iscfunction(self.state, self.top) != 0);
            entry::push_native(self.state, guard, 1);
        }
    }

    /// Compiles source text, and pushes the function or else the error message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<bool> {
        // The lexer overflows on gigabytes, and bytecode can break out of any sandbox.
        if source.len() > crate::MAX_SOURCE {
            return self.push_bytes("the source is too long").map(|()| false);
        }
        if source.starts_with(b"\x1b") {
            return self.push_bytes("binary chunks are not allowed").map(|()| false);
        }
        // The parser does not anchor the chunk's name, which a collection would free under it. This copy is the same
        // interned string.
        self.push_bytes(name.to_bytes())?;
        // SAFETY: loading is protected, and pushes one value into the spare slot. That then takes the name's place.
        unsafe {
            self.shared.in_lua.set(true);
            let status = ffi::luaL_loadbuffer(self.state, source.as_ptr().cast(), source.len(), name.as_ptr());
            self.shared.in_lua.set(false);
            ffi::lua_replace(self.state, self.top);
            Ok(status == 0)
        }
    }

    /// Takes the top value off the stack, and keeps it.
    pub fn keep(&mut self) -> Handle {
        assert!(self.height() > 0);
        self.top -= 1;
        // SAFETY: there is a value, and the slot above it is spare.
        Handle(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) })
    }

    pub fn release(&mut self, Handle(index): Handle) {
        // SAFETY: it writes the registry raw, through the spare slot.
        unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, index) };
    }

    #[inline]
    pub fn push_kept(&mut self, Handle(index): Handle) -> Result<Slot> {
        let slot = self.grow()?;
        // SAFETY: there is room, and the registry is a table.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, index) };
        Ok(slot)
    }

    /// The index of a table, where `operands` values above the floor are about to be consumed.
    #[inline]
    fn table(&self, Slot(index): Slot, operands: usize) -> c_int {
        // SAFETY: the index is on the stack.
        assert!(index <= self.top && unsafe { ffi::lua_type(self.state, index) } == ffi::LUA_TTABLE);
        assert!(self.height() >= operands);
        index
    }

    /// What `#` gives.
    pub fn length(&self, table: Slot) -> usize {
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.state, self.table(table, 0)) }
    }

    #[inline]
    pub fn has_metatable(&self, Slot(index): Slot) -> bool {
        // SAFETY: the index is on the stack. The metatable passes through the spare slot.
        unsafe {
            let found = index <= self.top && ffi::lua_getmetatable(self.state, index) != 0;
            if found {
                ffi::lua_settop(self.state, self.top);
            }
            found
        }
    }

    /// Replaces the key on top by its value in a table.
    #[inline]
    pub fn look_up(&mut self, table: Slot) -> Value<'_> {
        // SAFETY: it is a table, and there is a key.
        unsafe { ffi::lua_rawget_(self.state, self.table(table, 1)) };
        self.last()
    }

    /// Pushes `table[name]`.
    #[inline]
    pub fn push_field(&mut self, table: Slot, name: &str) -> Result<Value<'_>> {
        self.push_bytes(name)?;
        Ok(self.look_up(table))
    }

    /// Pushes `table[position]`.
    #[inline]
    pub fn push_item(&mut self, table: Slot, position: usize) -> Result<Value<'_>> {
        let (table, position) = (self.table(table, 0), c_int::try_from(position).map_err(|_| Fault::MEMORY)?);
        self.grow()?;
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, table, position) };
        Ok(self.last())
    }

    /// Pops a value and the key below it into a table.
    #[inline]
    pub fn set(&mut self, table: Slot) -> Result {
        let table = self.table(table, 2);
        match self.get(Slot(self.top - 1)) {
            Value::Nil => return Err("table index is nil".into()),
            Value::Number(number) if number.is_nan() => return Err("table index is NaN".into()),
            _ => self.afford(0)?,
        }
        self.top -= 2;
        // SAFETY: it is a table, and the key is valid. A table within the memory limit does not overflow.
        unsafe { ffi::lua_rawset(self.state, table) };
        Ok(())
    }

    #[inline]
    pub fn set_field(&mut self, table: Slot, name: &str, value: Value) -> Result {
        self.push_bytes(name)?;
        self.push(value)?;
        self.set(table)
    }

    /// Pops a value into `table[position]`.
    #[inline]
    pub fn set_item(&mut self, table: Slot, position: usize) -> Result {
        let (table, position) = (self.table(table, 1), c_int::try_from(position).map_err(|_| Fault::MEMORY)?);
        self.afford(0)?;
        self.top -= 1;
        // SAFETY: as in `set`.
        unsafe { ffi::lua_rawseti_(self.state, table, position) };
        Ok(())
    }

    /// Visits the slots of each key and value of a table, which `visit` must not add to.
    pub fn each_pair(&mut self, table: Slot, mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result) -> Result {
        self.walk(table, |stack, key, value| visit(stack, key, value).map(|()| true)).map(drop)
    }

    /// Whether every key of a table passes a test. It stops at the first that does not.
    pub fn all_keys(&mut self, table: Slot, mut test: impl FnMut(Value) -> bool) -> Result<bool> {
        self.walk(table, |stack, key, _| Ok(test(stack.get(key))))
    }

    fn walk(&mut self, table: Slot, mut goes_on: impl FnMut(&mut Self, Slot, Slot) -> Result<bool>) -> Result<bool> {
        let (table, floor) = (self.table(table, 0), self.floor);
        self.push(Value::Nil)?;
        let key = self.top();
        // SAFETY: the key is nil or the one that the last round gave, which the floor has kept in place. The value goes
        // into the spare slot. At the end, Lua pops the key.
        while unsafe { ffi::lua_next(self.state, table) } != 0 {
            self.floor = key.0;
            let outcome = self.grow().and_then(|value| goes_on(self, key, value));
            self.truncate(key);
            self.floor = floor;
            if !matches!(outcome, Ok(true)) {
                self.pop();
                return outcome;
            }
        }
        self.top -= 1;
        Ok(true)
    }

    /// Makes room on a coroutine's stack. Were Lua to run out of memory doing that, it could not catch the error.
    pub fn reserve_in_coroutine(&mut self, coroutine: Slot, values: usize) {
        if self.get(coroutine) == Value::Coroutine {
            // SAFETY: it is a coroutine. The count is that of a call's arguments, so it is small.
            unsafe { ffi::lua_checkstack(ffi::lua_tothread(self.state, coroutine.0), values as c_int) };
        }
    }
}
