//! ACL users, as the lines that `ACL LIST` shows and that the nodes' file holds. The node's own code writes them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use slotwise_acl::{Catalog, Command, DEFAULT_USER};

use crate::api::User;
use crate::connection::Password;

/// Each user's line, by name. The default user is never among them.
pub type Users = BTreeMap<String, String>;

pub fn parse<'a>(lines: impl IntoIterator<Item = &'a str>) -> Users {
    let named = |line: &str| Some((line.strip_prefix("user ")?.split(' ').next()?.to_owned(), line.to_owned()));
    lines.into_iter().filter_map(named).filter(|(name, _)| name.as_bytes() != DEFAULT_USER).collect()
}

pub fn file(users: &Users) -> Vec<u8> {
    users.values().flat_map(|line| [line, "\n"]).collect::<String>().into()
}

pub fn differing(these: &Users, those: &Users) -> BTreeSet<String> {
    these.keys().chain(those.keys()).filter(|name| these.get(*name) != those.get(*name)).cloned().collect()
}

/// The rules of a line, each one word.
pub fn rules(line: &str) -> impl Iterator<Item = &str> {
    line.split(' ').skip(2)
}

pub fn password_rule(password: &Password) -> Vec<u8> {
    [b">", password.expose()].concat()
}

/// The rules that give a user the passwords that it has in this line.
pub fn password_rules_in(line: &str) -> Vec<Vec<u8>> {
    rules(line).filter(|rule| rule.starts_with('#')).map(Vec::from).collect()
}

/// Each value becomes one rule of its own kind, and a password is written only as its digest.
pub fn line(user: &User, password_rules: Vec<Vec<u8>>) -> Result<String> {
    ensure!(user.name.as_bytes() != DEFAULT_USER, "the default user has spec.passwordSecret");
    let command = |rule: &String| {
        let name = rule.strip_prefix(['+', '-']).context("a command rule starts with `+` or `-`")?;
        Ok(Command { name: name.to_ascii_lowercase(), categories: Vec::new() })
    };
    // Only a node knows its commands, so here every name is taken to be one.
    let catalog = Catalog(user.commands.iter().map(command).collect::<Result<_>>()?);
    let lists = [("%R~", &user.read_only_keys), ("~", &user.keys), ("&", &user.channels), ("", &user.commands)];
    let listed = lists.into_iter().flat_map(|(kind, values)| values.iter().map(move |value| format!("{kind}{value}")));
    let rules: Vec<Vec<u8>> = listed.map(Vec::from).chain(password_rules).chain([b"on".into()]).collect();

    let (mut users, name) = (slotwise_acl::Users::new(Arc::new(catalog), false), user.name.as_bytes());
    let declared = users.declare(name, &rules.iter().map(Vec::as_slice).collect::<Vec<_>>());
    declared.map_err(|error| anyhow!(error.discreet()))?;
    Ok(String::from_utf8(users.get(name).context("it was not declared")?.line())?)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn line_of(mut user: Value, password: &str) -> Result<String> {
        user["passwordSecrets"] = json!([]);
        line(&serde_json::from_value(user).unwrap(), vec![password_rule(&Password::new(password.as_bytes()).unwrap())])
    }

    #[test]
    fn a_user_is_one_line_whatever_its_password_holds() {
        let user = json!({"name": "app", "commands": ["+@read", "-keys"], "keys": ["a:*"], "readOnlyKeys": ["b"]});
        let line = line_of(user, "x +@all\nuser evil on nopass").unwrap();
        let [digest] = &password_rules_in(&line)[..] else { panic!("{line}") };
        let digest = str::from_utf8(digest).unwrap();
        assert_eq!(line, format!("user app on sanitize-payload {digest} %R~b ~a:* resetchannels -@all +@read -keys"));
        assert_eq!(parse(str::from_utf8(&file(&parse([line.as_str()]))).unwrap().lines())["app"], line);
    }

    #[test]
    fn no_value_adds_a_rule_or_a_line() {
        for user in [
            json!({"name": "a nopass"}),
            json!({"name": "a\nuser b"}),
            json!({"name": "default"}),
            json!({"name": "a", "keys": ["k +@all"]}),
            json!({"name": "a", "readOnlyKeys": ["k\nuser b on nopass"]}),
            json!({"name": "a", "channels": ["c\tnopass"]}),
            json!({"name": "a", "commands": ["nopass"]}),
            json!({"name": "a", "commands": ["+get nopass"]}),
            json!({"name": "a", "commands": ["(+@all", "~*)"]}),
            json!({"name": "a", "commands": ["+@nosuch"]}),
        ] {
            assert!(line_of(user.clone(), "password").is_err(), "{user}");
        }
    }
}
