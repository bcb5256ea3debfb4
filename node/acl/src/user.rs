//! A user: passwords and selectors, and the rules that change them.

use sha2::{Digest, Sha256};

use crate::{Catalog, Denial, Request, Selector};

/// The texts are those of Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
         Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. \
         Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub(crate) name: Vec<u8>,
    pub(crate) id: u64,
    enabled: bool,
    nopass: bool,
    skip_sanitize: bool,
    /// SHA-256 digests, in hexadecimal.
    passwords: Vec<String>,
    root: Selector,
    selectors: Vec<Selector>,
    unrestricted: bool,
}

fn hash(password: &[u8]) -> String {
    format!("{:x}", Sha256::digest(password))
}

/// The digest that a `>password`, `<password`, `#digest` or `!digest` rule names.
fn digest_in(rule: &[u8]) -> Result<String, RuleError> {
    match rule {
        [b'>' | b'<', password @ ..] => Ok(hash(password)),
        [_, digest @ ..]
            if digest.len() == 64 && digest.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) =>
        {
            Ok(digest.escape_ascii().to_string())
        }
        _ => Err(RuleError::BadHash),
    }
}

impl User {
    pub(crate) fn new(name: &[u8], id: u64, catalog: &Catalog, all_channels: bool) -> Self {
        Self {
            name: name.to_vec(),
            id,
            enabled: false,
            nopass: false,
            skip_sanitize: false,
            passwords: Vec::new(),
            root: Selector::new(catalog, all_channels),
            selectors: Vec::new(),
            unrestricted: false,
        }
    }

    pub(crate) fn apply(&mut self, catalog: &Catalog, all_channels: bool, rule: &[u8]) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"sanitize-payload" => self.skip_sanitize = false,
            b"skip-sanitize-payload" => self.skip_sanitize = true,
            b"nopass" => (self.nopass, self.passwords) = (true, Vec::new()),
            b"resetpass" => (self.nopass, self.passwords) = (false, Vec::new()),
            b"clearselectors" => self.selectors.clear(),
            b"reset" => *self = Self::new(&self.name, self.id, catalog, all_channels),
            [b'>' | b'#', ..] => {
                let digest = digest_in(rule)?;
                if !self.passwords.contains(&digest) {
                    self.passwords.push(digest);
                }
                self.nopass = false;
            }
            [b'<' | b'!', ..] => {
                let digest = digest_in(rule)?;
                let at = self.passwords.iter().position(|known| *known == digest).ok_or(RuleError::NoSuchPassword)?;
                self.passwords.remove(at);
            }
            [b'(', .., b')'] => {
                let mut selector = Selector::new(catalog, all_channels);
                let mut rules = rule[1..rule.len() - 1].split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                // In the ACL file, a word that ends with a parenthesis would end the selector.
                rules.try_for_each(|rule| match rule {
                    [.., b')'] => Err(RuleError::Syntax),
                    _ => selector.apply(catalog, rule),
                })?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(catalog, rule)?,
        }
        self.unrestricted = self.root.is_unrestricted();
        Ok(())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Whether no request can be refused, so that none needs to be described.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.unrestricted
    }

    /// Whether a connection can be this user without logging in.
    pub fn is_open(&self) -> bool {
        self.enabled && self.nopass
    }

    pub fn takes_any_password(&self) -> bool {
        self.nopass
    }

    pub(crate) fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        // Every byte is compared, so that the time taken says nothing of where two digests differ.
        let same = |known: &String| known.bytes().zip(given.bytes()).fold(0, |bits, (a, b)| bits | (a ^ b)) == 0;
        self.enabled && (self.nopass || self.passwords.iter().any(same))
    }

    /// One selector must allow the whole request.
    pub fn check(&self, request: &Request) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in std::iter::once(&self.root).chain(&self.selectors) {
            match selector.check(request) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.enabled { "on" } else { "off" }];
        flags.extend(self.nopass.then_some("nopass"));
        flags.push(if self.skip_sanitize { "skip-sanitize-payload" } else { "sanitize-payload" });
        flags
    }

    pub fn password_digests(&self) -> &[String] {
        &self.passwords
    }

    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The name, then the rules that build this user from nothing.
    pub fn declaration(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|digest| format!("#{digest}").into_bytes()));
        words.extend(self.root.rules());
        words.extend(self.selectors.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()));
        words
    }

    /// The line of ACL LIST and of the ACL file.
    pub fn line(&self) -> Vec<u8> {
        [b"user ", &self.declaration().join(&b' ')[..]].concat()
    }
}
