//! A script's result becomes a reply. Tables are read raw, so no more of the script runs.

use slotwise_protocol::resp::{Protocol, Reply};

use super::RELAYED;
use crate::MAX_DEPTH;
use crate::host::Outcome;
use crate::vm::{Result, Slot, Stack, Value};

/// Adds the value on top of the stack. `protocol` is the one that the script chose, which decides what booleans become.
pub fn add_reply(stack: &mut Stack, protocol: Protocol, limit: usize, reply: &mut Reply) -> Result<Outcome> {
    let (value, start) = (stack.top(), reply.len());
    Writer { reply, protocol, end: start.saturating_add(limit) }.value(stack, value, 0)?;
    let is_error = reply.as_bytes().get(start) == Some(&b'-');
    Ok(if is_error { error_of(stack, value)?.map_or(Outcome::Error, |(_, outcome)| outcome) } else { Outcome::Value })
}

/// The text and kind of an error table.
pub fn error_of(stack: &mut Stack, table: Slot) -> Result<Option<(Vec<u8>, Outcome)>> {
    let relayed = stack.push_field(table, RELAYED)? == Value::Boolean(true);
    let Value::String(text) = stack.push_field(table, "err")? else { return Ok(None) };
    Ok(Some((text.to_vec(), if relayed { Outcome::RelayedError } else { Outcome::Error })))
}

struct Writer<'a> {
    reply: &'a mut Reply,
    protocol: Protocol,
    /// A table can hold another many times over, so a small value can make a reply of any size.
    end: usize,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: usize) -> Result {
        match (stack.get(slot), self.protocol) {
            (Value::String(bytes), _) => self.reply.bulk(bytes),
            (Value::Number(number), _) => self.reply.integer(number as i64),
            (Value::Boolean(value), Protocol::Resp3) => self.reply.boolean(value),
            (Value::Boolean(true), Protocol::Resp2) => self.reply.integer(1),
            (Value::Table, _) if depth >= MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            (Value::Table, _) => {
                let top = stack.top();
                if !self.special(stack, slot, depth + 1)? {
                    self.array(stack, slot, depth + 1)?;
                }
                stack.truncate(top);
            }
            _ => self.reply.null(),
        }
        if self.reply.len() > self.end { Err("the script's reply is too large".into()) } else { Ok(()) }
    }

    /// Adds a table whose field names another type than an array, if it is one.
    fn special(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result<bool> {
        for field in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            match (field, stack.push_field(table, field)?) {
                ("err", Value::String(text)) => self.reply.error(text),
                ("ok", Value::String(text)) => self.reply.simple(text),
                ("double", Value::Number(number)) => self.reply.double(number),
                ("big_number", Value::String(digits)) => {
                    let one_line = digits.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
                    self.reply.big_number(&one_line.collect::<Vec<_>>());
                }
                ("verbatim_string", Value::Table) => return self.verbatim(stack),
                ("map" | "set", Value::Table) => self.pairs(stack, field == "map", depth)?,
                _ => {
                    stack.pop();
                    continue;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn verbatim(&mut self, stack: &mut Stack) -> Result<bool> {
        let table = stack.top();
        let Value::String(given) = stack.push_field(table, "format")? else { return Ok(false) };
        let format = std::array::from_fn(|at| given.get(at).copied().unwrap_or(b' '));
        let Value::String(text) = stack.push_field(table, "string")? else { return Ok(false) };
        self.reply.verbatim(&format, text);
        Ok(true)
    }

    fn pairs(&mut self, stack: &mut Stack, with_values: bool, depth: usize) -> Result {
        let (header, mut count) = (self.reply.defer(), 0);
        stack.each_pair(stack.top(), |stack, key, value| {
            count += 1;
            self.value(stack, key, depth)?;
            if with_values { self.value(stack, value, depth) } else { Ok(()) }
        })?;
        if with_values {
            self.reply.finish_map(header, count);
        } else {
            self.reply.finish_set(header, count);
        }
        Ok(())
    }

    /// The items up to the first nil.
    fn array(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result {
        let (header, mut count) = (self.reply.defer(), 0);
        while stack.push_item(table, count + 1)? != Value::Nil {
            self.value(stack, stack.top(), depth)?;
            stack.pop();
            count += 1;
        }
        self.reply.finish_array(header, count);
        Ok(())
    }
}
