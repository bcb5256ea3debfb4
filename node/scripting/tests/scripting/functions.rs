use std::time::Duration;

use slotwise_protocol::resp::Reply;
use slotwise_scripting::{Allowance, Functions, Restore, ScriptFlags};

use crate::{Echo, MEMORY_LIMIT, invocation, shown};

fn library(name: &str, function: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)")
}

fn load(functions: &mut Functions, sources: &[String], policy: Restore) -> Result<usize, String> {
    let allowance = Allowance { time: Duration::ZERO, memory: MEMORY_LIMIT };
    functions.load(sources.iter().map(String::as_bytes), policy, Some(allowance)).map(|names| names.len())
}

fn call(functions: &mut Functions, name: &str) -> Option<String> {
    let (function, mut reply) = (functions.find(name.as_bytes())?.clone(), Reply::default());
    functions.run(&function, invocation(&mut Echo::default()), &mut reply);
    Some(shown(&reply))
}

#[test]
fn a_function_gets_keys_and_keeps_its_upvalues() {
    let source = "#!lua name=lib\nlocal n = 0 server.register_function{function_name='Count', flags={'no-writes'},
        description='counts', callback=function(keys, args) n = n + 1 return {n, keys[2], string.upper(args[1])} end}";
    let mut functions = Functions::default();
    assert_eq!(load(&mut functions, &[source.into()], Restore::Append), Ok(1));
    call(&mut functions, "count");
    assert_eq!(call(&mut functions, "COUNT").unwrap(), "*3 :2 $2 k2 $2 A1");
    assert_eq!(functions.find(b"count").unwrap().flags, ScriptFlags::NO_WRITES);
}

#[test]
fn loading_is_all_or_nothing() {
    let mut functions = Functions::default();
    load(&mut functions, &[library("a", "f", "return 1"), library("b", "g", "return 2")], Restore::Append).unwrap();
    for (second, problem) in [
        (library("c", "G", ""), "ERR Function G already exists"),
        (library("a", "h", ""), "ERR Library 'a' already exists"),
        (library("c", "no good", ""), "can only contain letters"),
        (library("c", "h", "?"), "ERR Error compiling function: user_function:2:"),
        ("#!lua name=c\nwhile true do end".into(), "FUNCTION LOAD timeout"),
        ("#!lua name=c\nlocal s = ('x'):rep(1e7)".into(), "not enough memory"),
        ("#!lua name=c\nredis.call('x')".into(), "nonexistent global variable 'call'"),
        ("#!lua name=c\nreturn math".into(), "nonexistent global variable 'math'"),
        ("#!lua name=c\n".into(), "ERR No functions registered"),
        ("return 1".into(), "ERR Missing library metadata"),
    ] {
        let refusal = load(&mut functions, &[library("a", "f", "return 3"), second], Restore::Replace).unwrap_err();
        assert!(refusal.contains(problem), "{refusal}");
        assert_eq!((call(&mut functions, "f").unwrap(), functions.libraries().len()), (":1".into(), 2));
    }
    load(&mut functions, &[library("c", "g", "return math.abs(-4)")], Restore::Flush).unwrap();
    assert_eq!((call(&mut functions, "f"), call(&mut functions, "g")), (None, Some(":4".into())));
}

#[test]
fn registering_ends_with_the_load() {
    let source =
        "#!lua name=a\nlocal r = redis r.register_function('f', function() r.register_function('g', type) end)";
    let mut functions = Functions::default();
    load(&mut functions, &[source.into()], Restore::Append).unwrap();
    assert!(call(&mut functions, "f").unwrap().contains("can only be called on FUNCTION LOAD"));
}
