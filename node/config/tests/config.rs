use std::ffi::OsString;
use std::fs;
use std::path::Path;

use slotwise_config::*;

fn start(arguments: &[&str], stdin: &[u8]) -> Result<Config, String> {
    match Invocation::parse(arguments.iter().map(OsString::from), stdin) {
        Ok(Invocation::Run(config)) => Ok(*config),
        Ok(other) => panic!("{other:?}"),
        Err(error) => Err(error.to_string()),
    }
}

fn load(text: impl AsRef<[u8]>) -> Result<Config, String> {
    start(&["-"], text.as_ref())
}

fn load_file(path: &Path) -> Config {
    start(&[path.to_str().unwrap()], b"").unwrap()
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(&[name.as_bytes()]).remove(0).1).unwrap()
}

fn set(config: &Config, changes: &[(&str, &str)]) -> Result<Config, String> {
    let changes: Vec<_> = changes.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    config.with(&changes, Permit::default()).map_err(|error| error.to_string())
}

#[test]
fn every_setting_reads_back_what_it_shows() {
    let defaults = Config::default();
    for setting in Setting::all() {
        let shown = get(&defaults, &setting.name);
        for name in setting.names() {
            let config = start(&[&format!("--{name}"), &shown], b"").unwrap();
            assert_eq!(get(&config, name), shown, "{name}");
            assert_eq!(Setting::find(name.as_bytes()).unwrap().name, setting.name, "{name} is declared twice");
        }
    }
}

#[test]
fn files_load_as_people_write_them() {
    let text = "# note\n  PORT 7000\nmaxmemory 2Gb\nhash-max-ziplist-value 1K\nslave-read-only NO\n\
                requirepass \"a b\\x21\"\nsave 900 1\nsave 300 10\nclient-output-buffer-limit slave 1mb 2 3\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let forms = [
        text.into(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for form in forms {
        let config = load(form).unwrap();
        assert_eq!((config.port, config.maxmemory, config.hash_max_listpack_value), (7000, 2 << 30, 1000));
        assert!(!config.replica_read_only);
        assert_eq!(get(&config, "requirepass"), "a b!");
        assert_eq!(get(&config, "save"), "900 1 300 10");
        assert_eq!(
            get(&config, "client-output-buffer-limit"),
            "normal 0 0 0 slave 1048576 2 3 pubsub 33554432 8388608 60"
        );
    }
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    for (text, message) in [
        ("\nmaxmemroy 1", "line 2: unknown setting 'maxmemroy'; the nearest name is 'maxmemory'"),
        ("port 70000", "line 1: 'port 70000': argument must be between 0 and 65535 inclusive"),
        ("port 1 # one", "line 1: 'port 1 # one': wrong number of arguments (a comment needs a line of its own)"),
        ("requirepass two words", "line 1: 'requirepass': wrong number of arguments"),
        ("requirepass=hunter2", "line 1: 'requirepass' must be followed by a plain space and its value"),
        ("user\u{a0}a\u{a0}>hunter2", "line 1: 'user' must be followed by a plain space and its value"),
        ("dir \"x", "line 1: Unbalanced quotes in configuration line"),
        ("maxmemory 1tb", "line 1: 'maxmemory 1tb': argument must be a memory value"),
        (
            "tls-key-file-pass x",
            "line 1: 'tls-key-file-pass': tls-key-file-pass is not supported: the node reads only unencrypted keys",
        ),
        ("loadmodule x.so", "line 1: loadmodule is not supported: the node has no modules"),
        ("user a\nuser a", "line 2: Duplicate user found: 'a' can only be defined once"),
    ] {
        assert_eq!(load(text).unwrap_err(), format!("standard input, {message}"));
    }
    assert_eq!(load("save 1 1\nsave").unwrap().save, []);
    assert!(load("cluster-enabled yes\nreplicaof h 1").unwrap_err().contains("not allowed in cluster mode"));
}

#[test]
fn options_come_last_and_take_the_forms_of_redis_server() {
    let arguments = ["--port 2", "--save", "--requirepass", "--x y", "--replicaof", "h 9", "--bind", "a", "-b", "-"];
    let config = start(&arguments, b"port 1\ntimeout 5\nsave 1 1").unwrap();
    assert_eq!((config.port, config.timeout, &config.save[..]), (2, 5, &[][..]));
    assert_eq!(get(&config, "requirepass"), "--x y");
    assert_eq!(config.replicaof, Some(Address { host: "h".into(), port: 9 }));
    assert_eq!(config.bind, ["a", "-b"]);
    assert_eq!(start(&["-", "port", "3", "--hz 4"], b"").map(|config| (config.port, config.hz)), Ok((3, 4)));
    assert_eq!(start(&["--port"], b"").unwrap_err(), "the command line: 'port': wrong number of arguments");
}

#[test]
fn includes_expand_in_order_and_cannot_loop() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("1.conf", "port 1\ntimeout 1"), ("2.conf", "port 2"), ("loop", "include loop")] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let within = |text: &str| load(format!("dir {}\n{text}", folder.path().display()));
    let config = within("include *.conf\ninclude none/*.conf").unwrap();
    assert_eq!((config.port, config.timeout), (2, 1));
    assert!(within("include loop").unwrap_err().contains("loop, line 1: includes nest deeper than 16"));
    assert!(within("include gone").unwrap_err().starts_with("standard input, line 2: cannot include"));
}

#[test]
fn a_password_file_is_read_and_never_copied() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("password");
    let text = format!("requirepass-file {}\n", file.display());
    fs::write(&file, "\n").unwrap();
    assert!(load(&text).unwrap_err().contains("is empty"));
    fs::write(&file, " first \r\n").unwrap();
    let config = load(&text).unwrap();
    assert_eq!(get(&config, "requirepass"), " first ");
    assert!(!String::from_utf8(config.rewrite(text.as_bytes(), &[])).unwrap().contains("first"));
    assert!(!format!("{config:?}").contains("first"));

    fs::write(&file, "second").unwrap();
    assert_eq!(get(&set(&config, &[("requirepass-file", file.to_str().unwrap())]).unwrap(), "requirepass"), "second");
    assert!(set(&config, &[("requirepass-file", "other")]).unwrap_err().ends_with("can't set protected config"));
    assert_eq!(set(&config, &[("requirepass", "third")]).unwrap().requirepass_file, None);
}

#[test]
fn config_set_gives_the_errors_of_redis() {
    let config = Config::default();
    for (name, value, cause) in [
        ("daemonize", "yes", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("hz", "x", "duplicate parameter"),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("save", "1", "Invalid save parameters"),
        ("maxmemory-clients", "101%", "percentage argument must be less or equal to 100"),
    ] {
        let expected = format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}");
        assert_eq!(set(&config, &[("hz", "20"), (name, value)]).unwrap_err(), expected);
    }
    let changed = set(&config, &[("notify-keyspace-events", "KEAm"), ("shutdown-on-sigint", "now SAVE")]).unwrap();
    assert_eq!(get(&changed, "notify-keyspace-events"), "AKEm");
    assert_eq!(get(&changed, "shutdown-on-sigint"), "save now");
    assert!(config.get(&[b"key-load-*"]).is_empty());
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_loads_as_the_same_settings() {
    let folder = tempfile::tempdir().unwrap();
    let (main, extra) = (folder.path().join("main"), folder.path().join("extra"));
    fs::write(&extra, "timeout 9\nsave 5 5\nreplicaof h 1\nuser a off").unwrap();
    let old = format!("# kept\nhz 1\nhz 2\nsave 1 1\ntimeout 3\ninclude {}\n", extra.display());
    fs::write(&main, &old).unwrap();
    let changes = [("hz", "7"), ("timeout", "0"), ("masterauth", "a\"\nport 1"), ("activedefrag", "yes")];
    let mut config = set(&load_file(&main), &changes).unwrap();
    config.replicaof = None;

    let users = [vec![b"a".to_vec(), b"on".to_vec()]];
    let new = config.rewrite(old.as_bytes(), &users);
    assert!(new.starts_with(b"# kept\nhz 7\ninclude "), "{}", new.escape_ascii());
    fs::write(&main, &new).unwrap();
    let reloaded = load_file(&main);
    assert_eq!(reloaded.get(&[b"*"]), config.get(&[b"*"]));
    assert_eq!(reloaded.users[0].rules[0].as_bytes(), b"on");
    let again = reloaded.rewrite(&new, &users);
    assert_eq!(reloaded.rewrite(&again, &users), again);
}

fn reference() -> String {
    let named =
        |setting: &'static Setting| setting.names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(" or ");
    let default =
        |setting: &Setting| if setting.default.is_empty() { "empty".into() } else { format!("`{}`", setting.default) };
    let of = |support| Setting::all().iter().filter(move |setting| setting.support == support).collect::<Vec<_>>();
    let mut page = "## Settings that work\n\n| Name | Default | Values | CONFIG SET | Meaning |\n| --- | --- | --- | --- | --- |\n".to_owned();
    for setting in of(Support::Works) {
        let live = match setting.flags {
            flags if flags.contains(Flags::START_ONLY) => "no",
            flags if flags.contains(Flags::PROTECTED) => "protected",
            _ => "yes",
        };
        page += &format!(
            "| {} | {} | {} | {live} | {} |\n",
            named(setting),
            default(setting),
            setting.accepts,
            setting.about
        );
    }
    for (support, title) in
        [(Support::WithoutEffect, "Accepted without effect"), (Support::Refused, "Refused unless left at the default")]
    {
        page += &format!("\n## {title}\n\n| Settings | Because |\n| --- | --- |\n");
        for group in of(support).chunk_by(|one, next| one.about == next.about) {
            let cell = |setting: &&'static Setting| match support {
                Support::Refused => format!("{} ({})", named(setting), default(setting)),
                _ => named(setting),
            };
            page += &format!("| {} | {} |\n", group.iter().map(cell).collect::<Vec<_>>().join(", "), group[0].about);
        }
    }
    page
}

#[test]
fn the_manual_lists_what_the_table_holds() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/settings.md");
    let page = fs::read_to_string(&path).unwrap();
    let expected = format!("{}{}", page.split("## Settings that work").next().unwrap(), reference());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, expected).unwrap();
    } else {
        assert!(page == expected, "docs/settings.md is stale; run `UPDATE_DOCS=1 cargo test -p slotwise-config`");
    }
}

#[test]
fn a_rewritten_file_finds_a_password_file_inside_dir() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("password"), "secret").unwrap();
    let config = start(&["--dir", folder.path().to_str().unwrap(), "--requirepass-file", "password"], b"").unwrap();
    assert_eq!(get(&load(config.rewrite(b"", &[])).unwrap(), "requirepass"), "secret");
}
