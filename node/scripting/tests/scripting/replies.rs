use slotwise_protocol::resp::Reply;
use slotwise_scripting::{Digest, Outcome, ScriptFlags, Scripts};

use crate::{Echo, check, invocation};

#[test]
fn values_become_replies() {
    check(&[
        ("return {1, 2.9, 'x', true, false, {}, nil, 7}", "*6 :1 :2 $1 x :1 _ *0"),
        ("return {KEYS, ARGV}", "*2 *2 $2 k1 $2 k2 *1 $2 a1"),
        ("redis.setresp(3) return {true, false}", "*2 #t #f"),
        ("return {true}", "*1 :1"),
        ("return {{ok='a\\nb'}, {err='E x'}, {double=1.5}, {big_number='12'}}", "*4 +a b -E x ,1.5 (12"),
        ("return {{map={a=1}}, {set={b=true}}}", "*2 %1 $1 a :1 ~1 $1 b"),
        ("return {verbatim_string={format='txt', string='hi'}}", "=6 txt:hi"),
        ("return setmetatable({}, {__index=function() error('ran') end})", "*0"),
        ("local a = {} a[1] = a return a", "*1 *1 -ERR reached lua stack limit"),
        ("local a = {} a[1] = a a[2] = a return a", "-ERR Error running script SHA, the script's reply is too large"),
    ]);
}

#[test]
fn replies_become_values() {
    check(&[
        ("return redis.call('x', 1, -2.5, 2^53, 1e100)", "$1 1 $4 -2.5 $16 9007199254740992 $6 1e+100"),
        ("return tostring(redis.call('raw', '$-1 ')) .. tostring(redis.call('raw', '_ '))", "falsenil"),
        ("return redis.call('raw', '*5 +OK :-3 ,inf (12 =6 txt:hi ')", "*5 +OK :-3 ,inf (12 =6 txt:hi"),
        ("return redis.call('raw', '|1 +a +b %1 +k ~1 :4 ')", "%1 +k ~1 :4"),
        ("local t = {} for i = 1, 7999 do t[i] = i end return #redis.call('x', 'y', unpack(t))", ":8001"),
        ("return {redis.acl_check_cmd('get', 'mine'), redis.acl_check_cmd('get', 'x')}", "*2 :1 _"),
        ("return server.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
        ("return {redis.error_reply('one'), redis.error_reply('-MY own')}", "*2 -ERR one -MY own"),
    ]);
}

#[test]
fn errors_name_the_script_and_line() {
    check(&[
        ("\nredis.call('fail')", "-WRONGTYPE no good script: SHA, on @user_script:2."),
        ("#!lua\n\nerror('x')", "-ERR user_script:3: x script: SHA, on @user_script:3."),
        ("error({err='MY own'})", "-MY own script: SHA"),
        ("error({})", "-ERR unknown error script"),
        ("error()", "-ERR nil script"),
        ("return select(2, pcall(redis.call, 'fail'))", "$17 WRONGTYPE no good"),
        ("return redis.pcall('fail').err", "$17 WRONGTYPE no good"),
        ("redis.call()", "-ERR Please specify at least one argument"),
        ("redis.call('x', {})", "-ERR Command arguments must be strings or integers"),
        ("bit.band({})", "user_script:1: bad argument #1 to 'band' (number expected, got table)"),
        ("return +", "-ERR Error compiling script (new function): user_script:1: unexpected symbol"),
        ("#!lua flags=what\n", "-ERR Unexpected flag in script shebang: what"),
        ("#!js\n", "-ERR Unexpected engine in script shebang: #!js"),
    ]);
}

#[test]
fn the_outcome_tells_whose_error_it_was() {
    let mut scripts = Scripts::default();
    for (source, expected) in [
        ("return {{err='E x'}}", Outcome::Value),
        ("return {err='E x'}", Outcome::Error),
        ("error('x')", Outcome::Error),
        ("redis.call('fail')", Outcome::RelayedError),
        ("return redis.pcall('fail')", Outcome::RelayedError),
    ] {
        let script = scripts.prepare(source.as_bytes()).unwrap();
        assert_eq!(scripts.run(script, invocation(&mut Echo::default()), &mut Reply::default()), expected, "{source}");
    }
}

#[test]
fn the_cache_evicts_the_least_used_of_what_was_not_loaded() {
    let mut scripts = Scripts::default();
    let loaded = scripts.load(b"#!lua flags=no-writes,allow-oom\nreturn 0").unwrap();
    for number in (1..=500).chain([1, 501]) {
        scripts.prepare(format!("return {number}").as_bytes()).unwrap();
    }
    assert_eq!((scripts.count(), scripts.take_evicted()), (501, 1));
    assert!(scripts.find(Digest::of(b"return 1")).is_some() && scripts.find(Digest::of(b"return 2")).is_none());
    assert_eq!(scripts.find(loaded).unwrap().flags, Some(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
}

#[test]
fn the_first_line_is_bounded() {
    let refusal = |options: usize| {
        let source = format!("#!lua{}\nreturn 1", " flags=".repeat(options));
        Scripts::default().prepare(source.as_bytes()).err()
    };
    assert_eq!(refusal(9_000), None);
    assert_eq!(refusal(10_000).as_deref(), Some("ERR Invalid script shebang"));
}
