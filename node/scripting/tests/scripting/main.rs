//! Scripts run against a host that only echoes.

mod functions;
mod libraries;
mod replies;
mod sandbox;

use slotwise_protocol::resp::{Protocol, Reply};
use slotwise_scripting::{Host, Invocation, Scripts};

const MEMORY_LIMIT: usize = 8 << 20;

/// `raw` replies with its argument, which is RESP with spaces for line breaks. Other commands reply with their words.
#[derive(Default)]
struct Echo {
    calls: usize,
    looks: usize,
    stop_after_looks: Option<usize>,
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        self.calls += 1;
        match args {
            [b"raw", resp] => reply.raw(String::from_utf8_lossy(resp).replace(' ', "\r\n").as_bytes()),
            [b"fail"] => reply.error("WRONGTYPE no good"),
            _ => reply.bulks(args),
        }
    }

    fn permits(&mut self, args: &[&[u8]]) -> Option<bool> {
        (args[0] == b"get").then_some(args.get(1) == Some(&&b"mine"[..]))
    }

    fn should_stop(&mut self) -> bool {
        self.looks += 1;
        self.stop_after_looks.is_some_and(|most| self.looks > most)
    }
}

fn invocation(host: &mut Echo) -> Invocation<'_> {
    Invocation { keys: &[b"k1", b"k2"], args: &[b"a1"], host, memory_limit: MEMORY_LIMIT, may_grow: |_| true }
}

fn shown(reply: &Reply) -> String {
    String::from_utf8_lossy(reply.as_bytes()).replace("\r\n", " ").trim_end().to_owned()
}

#[derive(Default)]
struct Rig {
    scripts: Scripts,
    host: Echo,
}

impl Rig {
    /// The RESP3 reply, with spaces for line breaks and `SHA` for the script's digest.
    fn eval(&mut self, source: &str) -> String {
        let mut reply = Reply::new(Protocol::Resp3);
        match self.scripts.prepare(source.as_bytes()) {
            Ok(script) => {
                self.scripts.run(script, invocation(&mut self.host), &mut reply);
                shown(&reply).replace(script.digest.as_str(), "SHA")
            }
            Err(problem) => format!("-{problem}"),
        }
    }
}

/// Each script's reply contains the text. They share an interpreter, on a thread with the stack that it asks for.
fn check(cases: &[(&str, &str)]) {
    let run = || {
        let mut rig = Rig::default();
        let replies = cases.iter().map(|(source, expected)| (source, expected, rig.eval(source)));
        let wrong: Vec<_> = replies.filter(|(_, expected, reply)| !reply.contains(**expected)).collect();
        assert!(wrong.is_empty(), "{wrong:#?}");
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(slotwise_scripting::STACK_SIZE).spawn_scoped(scope, run).unwrap();
    });
}
