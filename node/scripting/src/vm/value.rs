//! Lua's values and errors, as Rust sees them.

use std::borrow::Cow;
use std::ffi::c_int;

use mlua_sys as ffi;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    Coroutine,
    /// `cjson.null`, the only userdata that scripts can get.
    Null,
}

impl Value<'_> {
    /// # Safety
    /// `index` is on the stack, and its value stays there for the lifetime.
    #[inline]
    pub(super) unsafe fn at(state: *mut ffi::lua_State, index: c_int) -> Self {
        // SAFETY: each accessor is used on its own type, so none converts. Lua never moves a string.
        unsafe {
            match ffi::lua_type(state, index) {
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(state, index, &mut length);
                    Self::String(std::slice::from_raw_parts(start.cast(), length))
                }
                ffi::LUA_TNUMBER => Self::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TBOOLEAN => Self::Boolean(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TTABLE => Self::Table,
                ffi::LUA_TFUNCTION => Self::Function,
                ffi::LUA_TTHREAD => Self::Coroutine,
                ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Self::Null,
                _ => Self::Nil,
            }
        }
    }

    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Coroutine => "thread",
            Self::Null => "userdata",
        }
    }
}

pub type Result<T = ()> = std::result::Result<T, Fault>;

/// An error on its way to Lua.
#[derive(Debug)]
pub enum Fault {
    /// It is raised as a string, led by the place in the script.
    Message(Cow<'static, str>),
    /// What is wrong with the argument of this number.
    Argument(usize, Cow<'static, str>),
    /// The value on top of the stack is raised.
    Raised,
}

impl Fault {
    pub const MEMORY: Self = Self::Message(Cow::Borrowed("not enough memory"));

    pub fn argument(number: usize, problem: impl Into<Cow<'static, str>>) -> Self {
        Self::Argument(number, problem.into())
    }

    /// The text, for an error that does not pass through Lua.
    pub fn text(&self) -> &str {
        match self {
            Self::Message(text) | Self::Argument(_, text) => text,
            Self::Raised => "unknown error",
        }
    }
}

impl From<&'static str> for Fault {
    fn from(text: &'static str) -> Self {
        Self::Message(text.into())
    }
}

impl From<String> for Fault {
    fn from(text: String) -> Self {
        Self::Message(text.into())
    }
}
