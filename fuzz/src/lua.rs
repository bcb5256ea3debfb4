//! The parsers that scripts reach: JSON, MessagePack, `struct` formats, and the first line of a script.

use std::cell::RefCell;

use slotwise_protocol::resp::{Frame, Reply};
use slotwise_scripting::{Host, Invocation, Scripts};

const SCRIPTS: [&str; 4] = [
    "local value = cjson.decode(ARGV[1]); return {cjson.encode(value), cmsgpack.pack(value), value}",
    "local values = {cmsgpack.unpack(ARGV[1])}; return {cmsgpack.pack(values), values}",
    "return struct.pack(KEYS[1], struct.unpack(KEYS[1], KEYS[2]))",
    "return struct.size(ARGV[1])",
];

struct Nowhere;

impl Host for Nowhere {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.ok();
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        None
    }

    fn should_stop(&mut self) -> bool {
        false
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = crate::owned(&[
        r#"0{"a": [1, -2.5e3, true, null, "\u00e9\ud83d\ude00\n"], "b": {}}"#,
        "2>!4bHi3xc2sd\n0123456789abcdef\0ghijklmnopqrstuvwxyz",
        "3<!8BlI4fc10",
        "4no-writes,allow-oom\nreturn 1",
    ]);
    seeds.push(b"1\x93\x01\xa1a\x81\xcd\x01\x00\xcb\x40\0\0\0\0\0\0\0\xdc\0\x01\xc3".into());
    seeds
}

/// The first byte chooses the parser.
pub fn check(input: &[u8]) -> bool {
    thread_local! {
        static INTERPRETER: RefCell<Scripts> = RefCell::default();
    }
    let Some((choice, text)) = input.split_first() else { return false };
    let Some(source) = SCRIPTS.get(usize::from(choice % 8)) else {
        return Scripts::default().prepare(&[b"#!lua flags=", text].concat()).is_ok();
    };
    INTERPRETER.with_borrow_mut(|scripts| {
        let ((format, data), mut reply) = (crate::split(text, b'\n'), Reply::default());
        let invocation = Invocation {
            keys: &[format, data],
            args: &[text],
            host: &mut Nowhere,
            memory_limit: 8 << 20,
            may_grow: |_| true,
        };
        let script = scripts.prepare(source.as_bytes()).expect("the script is sound");
        scripts.run(script, invocation, &mut reply);
        !matches!(Frame::decode(reply.as_bytes()), Ok((Frame::Error(_), _)))
    })
}
