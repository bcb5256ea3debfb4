//! `redis.register_function`.

use std::sync::Arc;

use crate::api::{add_log_and_version, raise};
use crate::flags::ScriptFlags;
use crate::functions::Function;
use crate::libs::push_library;
use crate::vm::{Call, Fault, Result, Slot, Stack, Value};

/// How many functions one library may register.
const MAX_FUNCTIONS: usize = 10_000;

/// The `redis` table of a library that is loading.
pub fn push_api(stack: &mut Stack) -> Result<Slot> {
    let api = push_library(stack, &[("register_function", register_function)])?;
    add_log_and_version(stack, api)
}

/// The name of a library or a function.
pub fn checked_name(name: &[u8]) -> std::result::Result<Arc<str>, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    Ok(String::from_utf8_lossy(name).into())
}

fn register_function(call: &mut Call) -> Result {
    register(call).or_else(|fault| raise(&mut call.stack, fault.text()))
}

/// What a call says of a function. The callback is on top of the stack.
#[derive(Default)]
struct Declaration {
    name: Vec<u8>,
    description: Option<Arc<[u8]>>,
    flags: ScriptFlags,
}

fn register(call: &mut Call) -> Result {
    let Some(registered) = &mut call.context.registered else {
        return Err("server.register_function can only be called on FUNCTION LOAD command".into());
    };
    let declaration = match (call.args.count(), call.args.get(1), call.args.get(2)) {
        (1, Value::Table, _) => read_named(&mut call.stack, call.args.slot(1))?,
        (1, ..) => Err("calling server.register_function with a single argument is only applicable to Lua table \
                        (representing named arguments).")?,
        (2, Value::String(name), Value::Function) => {
            call.stack.push_copy(call.args.slot(2))?;
            Declaration { name: name.to_vec(), ..Declaration::default() }
        }
        (2, Value::String(_), _) => Err("second argument to server.register_function must be a function")?,
        (2, ..) => Err("first argument to server.register_function must be a string")?,
        _ => Err("wrong number of arguments to server.register_function")?,
    };
    let name = checked_name(&declaration.name)?;
    if registered.iter().any(|function| function.name.eq_ignore_ascii_case(&name)) {
        return Err("Function already exists in the library".into());
    }
    if registered.len() >= MAX_FUNCTIONS {
        return Err(format!("A library may have at most {MAX_FUNCTIONS} functions").into());
    }
    let Declaration { description, flags, .. } = declaration;
    let held = |function: &Function| function.name.len() + function.description.as_ref().map_or(0, |text| text.len());
    call.stack.afford(registered.iter().map(held).sum())?;
    registered.push(Function { name, description, flags, code: call.stack.keep() });
    Ok(())
}

fn read_named(stack: &mut Stack, table: Slot) -> Result<Declaration> {
    let (mut declaration, mut has_name, mut callback_key) = (Declaration::default(), false, None);
    let wrong = |name: &str, kind: &str| {
        Fault::from(format!("{name} argument given to server.register_function must be a {kind}"))
    };
    stack.each_pair(table, |stack, key, value| {
        let Value::String(key) = stack.get(key) else {
            return Err("named argument key given to server.register_function is not a string".into());
        };
        match (&key.to_ascii_lowercase()[..], stack.get(value)) {
            (b"function_name", Value::String(name)) => (declaration.name, has_name) = (name.to_vec(), true),
            (b"function_name", _) => Err(wrong("function_name", "string"))?,
            (b"description", Value::String(text)) => declaration.description = Some(text.into()),
            (b"description", _) => Err(wrong("description", "string"))?,
            (b"callback", Value::Function) => callback_key = Some(key.to_vec()),
            (b"callback", _) => Err(wrong("callback", "function"))?,
            (b"flags", Value::Table) => declaration.flags = read_flags(stack, value)?,
            (b"flags", _) => {
                Err("flags argument to server.register_function must be a table representing function flags")?
            }
            _ => Err("unknown argument given to server.register_function")?,
        }
        Ok(())
    })?;
    if !has_name {
        return Err("server.register_function must get a function name argument".into());
    }
    stack.push_bytes(callback_key.ok_or("server.register_function must get a callback argument")?)?;
    stack.look_up(table);
    Ok(declaration)
}

fn read_flags(stack: &mut Stack, list: Slot) -> Result<ScriptFlags> {
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        flags |= match stack.push_item(list, position)? {
            Value::Nil => break,
            Value::String(name) => ScriptFlags::named(&name.to_ascii_lowercase()),
            _ => None,
        }
        .ok_or("unknown flag given")?;
        stack.pop();
    }
    Ok(flags)
}
