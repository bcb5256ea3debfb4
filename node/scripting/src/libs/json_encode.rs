//! `cjson.encode`.

use super::json::{JsonSettings, Switch};
use super::write_number;
use crate::MAX_DEPTH;
use crate::vm::{Call, Fault, Result, Slot, Stack, Value};

pub fn encode(call: &mut Call) -> Result {
    let mut encoder = Encoder { out: Vec::with_capacity(128), settings: &call.context.lasting.json };
    encoder.value(&mut call.stack, call.args.slot(1), 0)?;
    call.stack.push_bytes(encoder.out)
}

struct Encoder<'a> {
    out: Vec<u8>,
    settings: &'a JsonSettings,
}

fn refusal(value: Value, reason: &str) -> Fault {
    format!("Cannot serialise {}: {reason}", value.type_name()).into()
}

impl Encoder<'_> {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: usize) -> Result {
        match stack.get(slot) {
            Value::String(text) => self.string(text),
            Value::Number(number) => self.number(number)?,
            Value::Boolean(value) => self.out.extend_from_slice(if value { b"true" } else { b"false" }),
            Value::Nil | Value::Null => self.out.extend_from_slice(b"null"),
            Value::Table if depth >= self.settings.encode_depth.min(MAX_DEPTH) => {
                return Err(format!("Cannot serialise, excessive nesting ({})", depth + 1).into());
            }
            Value::Table => match self.array_length(stack, slot)? {
                0 => self.object(stack, slot, depth + 1)?,
                length => self.array(stack, slot, length, depth + 1)?,
            },
            other => return Err(refusal(other, "type not supported")),
        }
        stack.afford(self.out.len())
    }

    fn string(&mut self, mut text: &[u8]) {
        self.out.push(b'"');
        while let Some(at) = text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f)) {
            self.out.extend_from_slice(&text[..at]);
            match text[at] {
                byte @ (b'"' | b'\\' | b'/') => self.out.extend_from_slice(&[b'\\', byte]),
                byte @ (8..=10 | 12 | 13) => self.out.extend_from_slice(&[b'\\', b"btn fr"[usize::from(byte - 8)]]),
                byte => self.out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
            }
            text = &text[at + 1..];
        }
        self.out.extend_from_slice(text);
        self.out.push(b'"');
    }

    fn number(&mut self, number: f64) -> Result {
        match (number.is_finite(), self.settings.encode_invalid) {
            (false, Switch::Off) => return Err(refusal(Value::Number(number), "must not be NaN or Inf")),
            (false, Switch::Null) => self.out.extend_from_slice(b"null"),
            _ => write_number(&mut self.out, number, self.settings.precision),
        }
        Ok(())
    }

    /// The highest key, if all are positive integers. Otherwise zero: the table is an object.
    fn array_length(&self, stack: &mut Stack, table: Slot) -> Result<usize> {
        let (mut length, mut items) = (0, 0usize);
        let is_array = stack.all_keys(table, |key| match key {
            Value::Number(position) if position >= 1.0 && position.fract() == 0.0 => {
                (length, items) = (length.max(position as usize), items + 1);
                true
            }
            _ => false,
        })?;
        let JsonSettings { sparse_ratio, sparse_safe, sparse_convert, .. } = *self.settings;
        let too_sparse = sparse_ratio > 0 && length > items.saturating_mul(sparse_ratio) && length > sparse_safe;
        if is_array && too_sparse && sparse_convert == Switch::Off {
            return Err(refusal(Value::Table, "excessively sparse array"));
        }
        Ok(if is_array && !too_sparse { length } else { 0 })
    }

    fn array(&mut self, stack: &mut Stack, table: Slot, length: usize, depth: usize) -> Result {
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            stack.push_item(table, position)?;
            self.value(stack, stack.top(), depth)?;
            stack.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result {
        self.out.push(b'{');
        let start = self.out.len();
        stack.each_pair(table, |stack, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match stack.get(key) {
                Value::String(name) => self.string(name),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                other => return Err(refusal(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }
}
