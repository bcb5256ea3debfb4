//! What people write: `redis.conf`, ACL files and glob patterns.

use std::sync::Arc;

use slotwise_acl::{Access, Catalog, Command, Request, Target, Users};
use slotwise_config::{Config, Invocation, Permit, Setting};
use slotwise_protocol::{glob, words};

pub fn configs() -> Vec<Vec<u8>> {
    let line =
        |setting: &Setting| format!("{} {}\n", setting.name, words::quote(setting.default.as_bytes())).into_bytes();
    let mut seeds: Vec<_> = Setting::all().iter().map(line).filter(|line| load(line).is_some()).collect();
    seeds.extend(crate::owned(&[
        "\u{feff}# note\r\nsave 60 1\r\nsave 5 100\nmaxmemory 2gb\nmaxmemory-clients 5%\nnotify-keyspace-events KEA\n",
        "user a on >b ~* +@all\nrename-command get ''\nreplicaof 127.0.0.1 1\nclient-output-buffer-limit pubsub 1 2kb 3\n",
    ]));
    seeds
}

/// Lines that would read other files are left out.
fn load(text: &[u8]) -> Option<Config> {
    let plain = slotwise_config::read_text(text).ok()?;
    let names = plain.split(|&byte| byte == b'\n').filter_map(|line| words::split(line)?.into_iter().next());
    let reads = |name: Vec<u8>| name == b"include" || name == b"dir" || name.ends_with(b"-file");
    if names.map(|name| name.to_ascii_lowercase()).any(reads) {
        return None;
    }
    match Invocation::parse(["-".into()], text) {
        Ok(Invocation::Run(config)) => Some(*config),
        _ => None,
    }
}

pub fn check_config(input: &[u8]) -> bool {
    let Some(config) = load(input) else { return false };
    let rewritten = config.rewrite(b"", &[]);
    let again = Invocation::parse(["-".into()], &rewritten[..]);
    let Ok(Invocation::Run(again)) = again else { panic!("{again:?} in {}", rewritten.escape_ascii()) };
    Setting::all().iter().for_each(|it| assert_eq!(it.value(&again), it.value(&config), "{}", it.name));
    let (name, value) = crate::split(input.trim_ascii(), b' ');
    _ = config.with(&[(name, value)], Permit::default());
    true
}

pub fn acl_files() -> Vec<Vec<u8>> {
    crate::owned(&[
        "user default off\n# note\nuser a on >secret ~a:* %R~b* %W~c &news +@read -get +config|get +select|0\n",
        "user b nopass allkeys allchannels allcommands (~x resetchannels +set) clearselectors (+get %RW~y) resetkeys\n",
        &format!("user c reset #{0} !{0} >a <a sanitize-payload nocommands resetpass\n", "a".repeat(64)),
    ])
}

pub fn check_acl(input: &[u8]) -> bool {
    let commands = [("get", "read"), ("set", "write"), ("select", "fast"), ("config", "slow"), ("config|get", "admin")];
    let commands = commands.map(|(name, category)| Command { name: name.into(), categories: vec![category] });
    let mut nobody = Users::new(Arc::new(Catalog(commands.into())), false);
    let loaded = nobody.with_file("file", input, None);
    // As arguments of ACL SETUSER, rules may hold any byte.
    let rules: Vec<_> = input.split(|&byte| byte == b',').collect();
    _ = nobody.set(rules[0], &rules[1..]);
    for users in loaded.iter().chain([&nobody]) {
        let again = users.with_file("saved", &users.to_file(), None).expect("a saved file can be loaded");
        assert_eq!(again.to_file().escape_ascii().to_string(), users.to_file().escape_ascii().to_string());
        for (command, key) in (0..5).zip([&b"a:1"[..], b"b", b"c", b"x", b"y"]) {
            let targets = [Target::Key(key, Access::READ)];
            let request = Request { command: Some(command), first_argument: Some(b"0"), targets: &targets };
            assert!(users.iter().zip(again.iter()).all(|(one, other)| one.check(&request) == other.check(&request)));
        }
    }
    loaded.is_ok()
}

pub fn globs() -> Vec<Vec<u8>> {
    crate::owned(&["h?l*o\nhello", "*[a-c][^x]\\**\nzzby*", "*a*a*a*b\naaaaaaab"])
}

/// A pattern, a line break and a text.
pub fn check_glob(input: &[u8]) -> bool {
    let (pattern, text) = crate::split(input, b'\n');
    let escaped: Vec<_> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert!(glob::matches(&escaped, text) && glob::matches_ignoring_case(&escaped, &text.to_ascii_uppercase()));
    glob::matches_ignoring_case(pattern, text);
    let is_match = glob::matches(pattern, text);
    if is_match && pattern.len() < 1000 {
        assert!(glob::matches(&[b"*", pattern].concat(), &[b"head", text].concat()));
    }
    is_match
}
