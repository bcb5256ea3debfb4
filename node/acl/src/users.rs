//! All users, and the ACL file.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::selector::is_one_word;
use crate::{Catalog, RuleError, User};

pub const DEFAULT_USER: &[u8] = b"default";
const OPEN_RULES: [&[u8]; 5] = [b"on", b"nopass", b"~*", b"&*", b"+@all"];
const MAX_REPORTED_ERRORS: usize = 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetUserError {
    #[error("Usernames can't contain spaces or null characters")]
    BadName,
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    OpenSelector(String),
    #[error("Error in ACL SETUSER modifier '{rule}': {cause}")]
    /// `position` counts from 1.
    Rule { rule: String, position: usize, cause: RuleError },
}

impl SetUserError {
    /// A text for logs, which leaves out any rule that could be a mistyped password.
    pub fn discreet(&self) -> String {
        match self {
            Self::Rule { rule, cause: cause @ RuleError::UnknownName, .. } => {
                format!("Error in applying operation '{rule}': {cause}")
            }
            Self::Rule { cause, position, .. } => format!("rule {position} of the user: {cause}"),
            Self::OpenSelector(_) => "Unmatched parenthesis in selector definition".into(),
            Self::BadName => self.to_string(),
        }
    }
}

/// A change replaces the user's `Arc`, so whoever holds the old one keeps a whole, if outdated, set of rules.
#[derive(Clone, Debug)]
pub struct Users {
    catalog: Arc<Catalog>,
    by_name: BTreeMap<Vec<u8>, Arc<User>>,
    next_id: u64,
    /// Whether new users and selectors start with every channel.
    pub all_channels_by_default: bool,
    /// Set where passwords come from files. `echo` ends a file with a line break, which the node drops and which an
    /// application that reads the same file sends. Nobody sees a blank line or a space at its end. So a password logs
    /// in with or without the white space around it.
    pub ignores_white_space: bool,
}

impl Users {
    /// Starts with the default user, who needs no password and may do anything.
    pub fn new(catalog: Arc<Catalog>, all_channels_by_default: bool) -> Self {
        let mut users =
            Self { catalog, by_name: BTreeMap::new(), next_id: 0, all_channels_by_default, ignores_white_space: false };
        users.set(DEFAULT_USER, &OPEN_RULES).expect("the rules of the default user are valid");
        users
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// The present rules of a user, or `None` once it was deleted, even if its name has been given out again.
    pub fn current(&self, user: &User) -> Option<&Arc<User>> {
        self.get(&user.name).filter(|current| current.id == user.id)
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        let user = self.get(name)?;
        let without_line_break = password.strip_suffix(b"\r\n").or(password.strip_suffix(b"\n"));
        let mut other_spellings = without_line_break.into_iter().chain(self.visible_part(password));
        let is_accepted = user.accepts(password)
            || (self.ignores_white_space && other_spellings.any(|spelling| user.accepts(spelling)));
        is_accepted.then_some(user)
    }

    /// What an editor shows of a password, if that counts too and is not the whole of it.
    fn visible_part<'a>(&self, password: &'a [u8]) -> Option<&'a [u8]> {
        let visible = password.strip_prefix("\u{feff}".as_bytes()).unwrap_or(password).trim_ascii();
        (self.ignores_white_space && !visible.is_empty() && visible != password).then_some(visible)
    }

    /// Applies all rules to a user, who is created if need be, or none of them.
    pub fn set(&mut self, name: &[u8], rules: &[&[u8]]) -> Result<(), SetUserError> {
        if name.is_empty() || !is_one_word(name) {
            return Err(SetUserError::BadName);
        }
        let mut user = match self.get(name) {
            Some(user) => User::clone(user),
            None => User::new(name, self.next_id, &self.catalog, self.all_channels_by_default),
        };
        for (rule, position) in join_selectors(rules)?.into_iter().zip(1..) {
            user.apply(&self.catalog, self.all_channels_by_default, &rule).map_err(|cause| SetUserError::Rule {
                rule: String::from_utf8_lossy(&rule).into(),
                position,
                cause,
            })?;
        }
        self.next_id += 1;
        self.by_name.insert(name.to_vec(), Arc::new(user));
        Ok(())
    }

    /// As `set`, but from nothing, as a line of a file means it. After an error the user may do nothing.
    pub fn declare(&mut self, name: &[u8], rules: &[&[u8]]) -> Result<(), SetUserError> {
        self.set(name, &[b"reset"])?;
        self.set(name, rules)
    }

    /// What `requirepass` does: the default user gets this one password, or needs none.
    pub fn require_password(&mut self, password: Option<&[u8]>) {
        let rule = password.map_or(b"nopass".to_vec(), |password| [b">", password].concat());
        self.set(DEFAULT_USER, &[b"resetpass", &rule]).expect("any password is valid");
        if let Some(visible) = password.and_then(|password| self.visible_part(password)) {
            self.set(DEFAULT_USER, &[&[b">", visible].concat()]).expect("any password is valid");
        }
    }

    /// Whether the default user is as it would be with this `requirepass` and no rules of its own.
    pub fn has_plain_default(&self, requirepass: Option<&[u8]>) -> bool {
        let mut plain = Self::new(self.catalog.clone(), self.all_channels_by_default);
        plain.ignores_white_space = self.ignores_white_space;
        plain.require_password(requirepass);
        plain.default_user().declaration() == self.default_user().declaration()
    }

    /// Says whether there was such a user. The default user stays.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.by_name.remove(name).is_some()
    }

    pub fn to_file(&self) -> Vec<u8> {
        self.iter().flat_map(|user| user.line().into_iter().chain([b'\n'])).collect()
    }

    /// The users that an ACL file declares, or a message on its bad lines.
    ///
    /// Where the file has no default user, that one gets `requirepass`: a file that only adds users must not open
    /// the node to everyone.
    pub fn with_file(&self, source: &str, text: &[u8], requirepass: Option<&[u8]>) -> Result<Self, String> {
        let mut users = self.clone();
        users.declare(DEFAULT_USER, &OPEN_RULES).map_err(|error| error.discreet())?;
        users.require_password(requirepass);
        let (mut declared, mut errors) = (BTreeSet::new(), Vec::new());
        for (line, number) in text.split(|byte| *byte == b'\n').zip(1..) {
            let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let outcome = match words[..] {
                [] | [[b'#', ..], ..] => Ok(()),
                [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => match declared.insert(name)
                {
                    true => users.declare(name, rules).map_err(|error| error.discreet()),
                    false => Err(format!("Duplicate user '{}' found", name.escape_ascii())),
                },
                _ => Err("the line should start with user keyword followed by the username".into()),
            };
            errors.extend(outcome.err().map(|cause| format!("{source}:{number}: {cause}.")));
            if errors.len() == MAX_REPORTED_ERRORS {
                break;
            }
        }
        users.by_name.retain(|name, _| name == DEFAULT_USER || declared.contains(&name[..]));
        if errors.is_empty() { Ok(users) } else { Err(errors.join(" ")) }
    }
}

/// A selector may come as one argument or as several, from `(` to `)`.
fn join_selectors(rules: &[&[u8]]) -> Result<Vec<Vec<u8>>, SetUserError> {
    let (mut joined, mut rest) = (Vec::new(), rules);
    while let [first, ..] = rest {
        let last = if first.starts_with(b"(") { rest.iter().position(|rule| rule.ends_with(b")")) } else { Some(0) };
        let last = last.ok_or_else(|| SetUserError::OpenSelector(String::from_utf8_lossy(first).into()))?;
        joined.push(rest[..=last].join(&b' '));
        rest = &rest[last + 1..];
    }
    Ok(joined)
}
