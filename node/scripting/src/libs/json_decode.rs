//! `cjson.decode`.

use slotwise_protocol::number::parse_double;

use super::json::Switch;
use crate::MAX_DEPTH;
use crate::vm::{Call, Fault, Result, Stack, Value};

pub fn decode(call: &mut Call) -> Result {
    let (input, settings) = (call.args.text(1)?, &call.context.lasting.json);
    if input.len() >= 2 && input[..2].contains(&0) {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut parser = Parser {
        input: &input,
        at: 0,
        token_start: 0,
        unescaped: Vec::new(),
        lenient: settings.decode_invalid == Switch::On,
        max_depth: settings.decode_depth.min(MAX_DEPTH),
    };
    let first = parser.token();
    parser.value(&mut call.stack, first, 0)?;
    match parser.token() {
        Token::End => Ok(()),
        other => Err(parser.unexpected(other, "the end")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    Plain(Value<'a>),
    /// A string that had escapes. Its text is in `unescaped`.
    Escaped,
    End,
    Invalid(&'static str),
}

struct Parser<'a> {
    input: &'a [u8],
    at: usize,
    token_start: usize,
    unescaped: Vec<u8>,
    /// Whether to take numbers that C reads and JSON does not allow, such as `inf`, `+1` and `0x10`.
    lenient: bool,
    max_depth: usize,
}

impl<'a> Parser<'a> {
    fn value(&mut self, stack: &mut Stack, token: Token, depth: usize) -> Result {
        match token {
            Token::Plain(value) => stack.push(value),
            Token::Escaped => stack.push_bytes(&self.unescaped),
            Token::Mark(b'{' | b'[') if depth >= self.max_depth => {
                Err(format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at).into())
            }
            Token::Mark(b'{') => self.object(stack, depth + 1),
            Token::Mark(b'[') => self.array(stack, depth + 1),
            other => Err(self.unexpected(other, "value")),
        }
    }

    /// Has `item` read each item of a list, from its first token, up to the closing mark.
    fn items(&mut self, close: u8, expected: &str, mut item: impl FnMut(&mut Self, Token) -> Result) -> Result {
        let mut token = self.token();
        if token == Token::Mark(close) {
            return Ok(());
        }
        loop {
            item(self, token)?;
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == close => return Ok(()),
                other => return Err(self.unexpected(other, expected)),
            }
        }
    }

    fn array(&mut self, stack: &mut Stack, depth: usize) -> Result {
        let (table, mut length) = (stack.push_table(0, 0)?, 0);
        self.items(b']', "comma or array end", |parser, token| {
            parser.value(stack, token, depth)?;
            length += 1;
            stack.set_item(table, length)
        })
    }

    fn object(&mut self, stack: &mut Stack, depth: usize) -> Result {
        let table = stack.push_table(0, 0)?;
        self.items(b'}', "comma or object end", |parser, key| {
            if !matches!(key, Token::Plain(Value::String(_)) | Token::Escaped) {
                return Err(parser.unexpected(key, "object key string"));
            }
            parser.value(stack, key, depth)?;
            let token = match parser.token() {
                Token::Mark(b':') => parser.token(),
                other => return Err(parser.unexpected(other, "colon")),
            };
            parser.value(stack, token, depth)?;
            stack.set(table)
        })
    }

    fn unexpected(&self, token: Token, expected: &str) -> Fault {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Plain(Value::String(_)) | Token::Escaped => "T_STRING",
            Token::Plain(Value::Number(_)) => "T_NUMBER",
            Token::Plain(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Plain(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        format!("Expected {expected} but found {found} at character {}", self.token_start + 1).into()
    }

    fn rest(&self) -> &'a [u8] {
        &self.input[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r')).count();
        self.token_start = self.at;
        let (length, token) = match self.rest() {
            [] | [0, ..] => (0, Token::End),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Mark(*mark)),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Plain(Value::Boolean(true))),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Plain(Value::Boolean(false))),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Plain(Value::Null)),
            text => self.number(text),
        };
        self.at += length;
        token
    }

    fn number(&self, text: &[u8]) -> (usize, Token<'a>) {
        let unsigned = text.strip_prefix(b"-").or(text.strip_prefix(b"+")).unwrap_or(text);
        let word =
            unsigned.get(..3).filter(|word| word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"nan"));
        let beyond_json =
            text[0] == b'+' || word.is_some() || matches!(unsigned, [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
        if !(matches!(text[0], b'-' | b'0'..=b'9') || (beyond_json && self.lenient)) {
            return (0, Token::Invalid("invalid token"));
        }
        let length = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        let decimal = std::str::from_utf8(&text[..length]).ok().and_then(|digits| digits.parse().ok());
        match decimal.or_else(|| parse_double(&text[..length])).filter(|_| self.lenient || !beyond_json) {
            Some(number) => (length, Token::Plain(Value::Number(number))),
            None => (0, Token::Invalid("invalid number")),
        }
    }

    fn string(&mut self) -> Token<'a> {
        self.at += 1;
        self.unescaped.clear();
        loop {
            let rest = self.rest();
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if rest.starts_with(b"\"") && self.unescaped.is_empty() {
                self.at += 1;
                return Token::Plain(Value::String(plain));
            }
            self.unescaped.extend_from_slice(plain);
            let escape = match rest {
                [b'"', ..] => {
                    self.at += 1;
                    return Token::Escaped;
                }
                [b'\\', b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code"),
                [b'\\', rest @ ..] => short_escape(rest).map(|character| (character, 2)).ok_or("invalid escape code"),
                _ => Err("unexpected end of string"),
            };
            match escape {
                Ok((character, length)) => {
                    self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += length;
                }
                Err(problem) => {
                    self.token_start = self.at;
                    return Token::Invalid(problem);
                }
            }
        }
    }
}

fn short_escape(after_backslash: &[u8]) -> Option<char> {
    let at = memchr::memchr(*after_backslash.first()?, b"\"\\/bfnrt")?;
    Some(b"\"\\/\x08\x0c\n\r\t"[at].into())
}

/// Reads `\uXXXX`, or a surrogate pair of them, and gives its length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0u16, |sum, &digit| Some(sum * 16 + char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([Some(unit(0)?), unit(6)].into_iter().flatten()).next()?.ok()?;
    Some((character, character.len_utf16() * 6))
}
