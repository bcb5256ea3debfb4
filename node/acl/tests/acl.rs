use std::sync::Arc;

use slotwise_acl::*;

const GET: usize = 0;
const SET: usize = 1;
const SELECT: usize = 2;
const CONFIG_GET: usize = 4;
const CONFIG_SET: usize = 5;

fn users() -> Users {
    let commands = [
        ("get", "read"),
        ("set", "write"),
        ("select", "fast"),
        ("config", "slow"),
        ("config|get", "admin"),
        ("config|set", "admin"),
    ];
    let commands = commands.map(|(name, category)| Command { name: name.into(), categories: vec![category] });
    Users::new(Arc::new(Catalog(commands.into())), false)
}

fn set(users: &mut Users, rules: &str) -> Result<Arc<User>, SetUserError> {
    users.set(b"u", &rules.split(' ').map(str::as_bytes).collect::<Vec<_>>())?;
    Ok(users.get(b"u").unwrap().clone())
}

fn check(rules: &str, command: usize, targets: &[Target]) -> Result<(), Denial> {
    set(&mut users(), rules).unwrap().check(&Request { command: Some(command), first_argument: Some(b"0"), targets })
}

#[test]
fn later_command_rules_win() {
    assert_eq!(check("+@all -@admin +CONFIG|GET", CONFIG_GET, &[]), Ok(()));
    assert_eq!(check("+@all -@admin +config|get", CONFIG_SET, &[]), Err(Denial::Command));
    assert_eq!(check("+config|get -config", CONFIG_GET, &[]), Err(Denial::Command));
    assert_eq!(check("+select|0", SELECT, &[]), Ok(()));
    assert_eq!(check("+select|1", SELECT, &[]), Err(Denial::Command));
    assert_eq!(check("+select|0 -@fast", SELECT, &[]), Err(Denial::Command));
}

#[test]
fn one_selector_must_allow_the_command_and_all_its_targets() {
    let (a, b) = (Target::Key(b"a1", Access::READ), Target::Key(b"b1", Access::WRITE));
    assert_eq!(check("+set %R~a* %W~b*", SET, &[a, b]), Ok(()));
    assert_eq!(check("+set %R~a* %R~b*", SET, &[a, b]), Err(Denial::Target(1)));
    assert_eq!(check("+set ~b* (+set ~a*)", SET, &[a, b]), Err(Denial::Target(1)));
    assert_eq!(check("+get ~b* (+set ~a*)", GET, &[a]), Err(Denial::Target(0)));
    assert_eq!(check("+get ~a*", GET, &[Target::AnyKey(Access::READ)]), Err(Denial::Target(0)));
    assert_eq!(check("+get &n*", GET, &[Target::Channel(b"news"), Target::ChannelPattern(b"n*")]), Ok(()));
    assert_eq!(check("+get &n*", GET, &[Target::ChannelPattern(b"ne*")]), Err(Denial::Target(0)));
}

#[test]
fn a_bad_rule_changes_nothing() {
    let mut users = users();
    let before = set(&mut users, "on >pw ~*").unwrap();
    for (rules, cause) in [
        ("off +nope", RuleError::UnknownName),
        ("off +config|nope", RuleError::UnknownName),
        ("off +config|get|x", RuleError::ArgumentOfSubcommand),
        ("off ~a", RuleError::AfterAllKeys),
        ("off (%X~a)", RuleError::Syntax),
        ("off &a\nb", RuleError::Syntax),
        ("off <other", RuleError::NoSuchPassword),
        ("off #abc", RuleError::BadHash),
    ] {
        assert_eq!(set(&mut users, rules), Err(SetUserError::Rule { rule: rules[4..].into(), position: 2, cause }));
    }
    assert_eq!(set(&mut users, "(+get ~a"), Err(SetUserError::OpenSelector("(+get".into())));
    assert_eq!(users.authenticate(b"u", b"pw"), Some(&before));
    assert_eq!(users.authenticate(b"u", b"PW"), None);
}

#[test]
fn a_new_user_of_the_same_name_is_someone_else() {
    let mut users = users();
    let first = set(&mut users, "on").unwrap();
    let changed = set(&mut users, "reset").unwrap();
    assert_eq!(users.current(&first), Some(&changed));
    assert!(users.delete(b"u") && !users.delete(DEFAULT_USER));
    set(&mut users, "on").unwrap();
    assert_eq!(users.current(&first), None);
}

#[test]
fn any_user_survives_the_file() {
    let pool: Vec<_> = "on off nopass >a >b resetpass ~a %R~b %W~b %R~* %W~* ~* resetkeys &c &* resetchannels +get -get +@all \
                        -@all +@admin -@admin +config -config +config|get -config|set +select|0 -select -@fast (+get\t~x\t&y)"
        .split(' ')
        .collect();
    for seed in 0..300 {
        let (mut random, mut users) = (fastrand::Rng::with_seed(seed), users());
        let applied = (0..20).filter_map(|_| set(&mut users, pool[random.usize(..pool.len())]).ok()).last().unwrap();
        users.all_channels_by_default = random.bool();
        let loaded = users.with_file("file", &users.to_file(), None).unwrap();
        assert_eq!(loaded.current(&applied), Some(&applied), "seed {seed}");
    }
}

#[test]
fn a_file_is_judged_line_by_line_and_keeps_requirepass() {
    let loaded = users().with_file("f", b"# note\r\n\r\nuser\ta  on >x\r\n", Some(b"secret")).unwrap();
    assert!(loaded.authenticate(b"a", b"x").is_some());
    assert!(loaded.authenticate(DEFAULT_USER, b"secret").is_some() && !loaded.default_user().takes_any_password());
    assert_eq!(
        users().with_file("f", b"user a hunter2\nuser a\nuser b +nope", None).unwrap_err(),
        "f:1: rule 1 of the user: Syntax error. f:2: Duplicate user 'a' found. \
         f:3: Error in applying operation '+nope': Unknown command or category name in ACL."
    );
}

#[test]
fn the_log_groups_repeats_and_stays_bounded() {
    let mut log = Log::default();
    for (object, now_ms) in [("a", 0), ("b", 1), ("a", 2), ("c", 3), ("c", 70_000)] {
        let incident =
            Incident { reason: Reason::Key, context: Context::TopLevel, object: object.into(), username: "u".into() };
        log.record(incident, String::new(), now_ms, 3);
    }
    assert_eq!(log.entries().map(|entry| (entry.id, entry.count)).collect::<Vec<_>>(), [(3, 1), (2, 1), (0, 2)]);
    assert_eq!(log.total(Reason::Key), 5);
}

#[test]
fn no_rule_of_a_selector_ends_it_early_in_the_file() {
    for rules in ["(+get ~f(x))", "(&a)\t+get)", "(+select|0))"] {
        assert_eq!(
            set(&mut users(), rules),
            Err(SetUserError::Rule { rule: rules.into(), position: 1, cause: RuleError::Syntax })
        );
    }
    assert_eq!(check("(+get ~f(x[)])", GET, &[Target::Key(b"f(x)", Access::READ)]), Ok(()));
}
