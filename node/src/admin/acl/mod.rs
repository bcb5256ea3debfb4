//! The node's users, and the checks of each connection against them.

mod check;
mod commands;
mod login;
mod revoke;

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::anyhow;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use slotwise_acl::{Catalog, DEFAULT_USER, Log, Users};
use slotwise_commands::spec::{Flags, group};
use slotwise_config::{Config, PubsubDefault, Secret, read_text};
use tracing::warn;

pub use self::login::{Login, log_in};
use crate::client::Session;
use crate::table::{Command, Table, command};

/// The flags of the commands that a connection may use before it has logged in.
pub const BEFORE_LOGIN: Flags =
    Flags::NOSCRIPT.union(Flags::ALWAYS).union(Flags::FAST).union(Flags::NO_AUTH).union(Flags::ALLOW_BUSY);

/// What a client is told when protected mode turns it away.
pub const DENIED: &[u8] = b"-DENIED Redis is running in protected mode because protected mode is enabled and no \
    password is set for the default user. In this mode connections are only accepted from the loopback interface. \
    Set a password, or turn protected-mode off, with CONFIG SET from a local client or in the node's settings.\r\n";

pub fn commands() -> Vec<Command> {
    let auth = command("auth", -2, login::auth).flags(BEFORE_LOGIN).docs("[username] password", "Logs in.");
    [group("connection", [auth]), commands::rows()].concat()
}

#[derive(Debug)]
pub struct Acl {
    users: ArcSwap<Users>,
    /// Rises after each change to the users, from 1. A connection looks at its rules anew only then.
    generation: AtomicU64,
    /// The `requirepass` that was last applied. Its lock lets one change happen at a time.
    requirepass: Mutex<Option<Secret>>,
    pub log: Mutex<Log>,
}

impl Acl {
    pub fn new(config: &Config, table: &Table) -> anyhow::Result<Self> {
        let rows = table.rows().iter();
        let commands =
            rows.map(|row| slotwise_acl::Command { name: row.spec.name.into(), categories: row.spec.categories() });
        let mut users = Users::new(Arc::new(Catalog(commands.collect())), has_all_channels(config));
        users.ignores_white_space = config.requirepass_file.is_some();
        users.require_password(config.requirepass.as_ref().map(Secret::as_bytes));
        for line in &config.users {
            let rules: Vec<_> = line.rules.iter().map(Secret::as_bytes).collect();
            users.declare(&line.name, &rules).map_err(|error| line.origin.error(error.discreet()))?;
        }
        let users = read_file(&users, config).unwrap_or(Ok(users)).map_err(|cause| anyhow!(cause))?;
        Ok(Self {
            users: ArcSwap::from_pointee(users),
            generation: AtomicU64::new(1),
            requirepass: Mutex::new(config.requirepass.clone()),
            log: Mutex::default(),
        })
    }

    pub fn users(&self) -> Arc<Users> {
        self.users.load_full()
    }

    #[inline]
    fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Follows `requirepass`, if that has changed, and `acl-pubsub-default`.
    pub fn apply_settings(&self, config: &Config) {
        let mut applied = self.requirepass.lock();
        let mut users = Users::clone(&self.users());
        users.all_channels_by_default = has_all_channels(config);
        // It stays so after a `CONFIG SET requirepass`, which is how the operator delivers a Secret's new password.
        users.ignores_white_space |= config.requirepass_file.is_some();
        if std::mem::replace(&mut *applied, config.requirepass.clone()) != config.requirepass {
            users.require_password(config.requirepass.as_ref().map(Secret::as_bytes));
        }
        self.publish(users);
    }

    /// Whether protected mode is in force: it is on, and the default user needs no password.
    pub fn is_protected(&self, config: &Config) -> bool {
        config.protected_mode && self.users().default_user().takes_any_password()
    }

    /// Whether protected mode turns a new connection away.
    pub fn shuts_out(config: &Config, session: &Session) -> bool {
        let is_unguarded = session.login.user.as_ref().is_some_and(|user| user.takes_any_password());
        config.protected_mode && is_unguarded && !session.client.is_local()
    }

    /// The `user` lines that `CONFIG REWRITE` writes. A default user who is only what `requirepass` makes of it gets
    /// none: that line would overrule the password, though it was changed in the file or in `requirepass-file`.
    pub fn declarations(&self, config: &Config) -> Vec<Vec<Vec<u8>>> {
        let users = self.users();
        let is_implied = !config.users.iter().any(|line| line.name == DEFAULT_USER)
            && users.has_plain_default(config.requirepass.as_ref().map(Secret::as_bytes));
        let listed =
            users.iter().filter(|user| config.aclfile.is_none() && !(is_implied && user.name() == DEFAULT_USER));
        listed.map(|user| user.declaration()).collect()
    }

    fn publish(&self, users: Users) {
        self.users.store(Arc::new(users));
        self.generation.fetch_add(1, Ordering::Release);
    }
}

fn has_all_channels(config: &Config) -> bool {
    config.acl_pubsub_default == PubsubDefault::Allchannels
}

/// The users as `aclfile` has them, if there is such a setting.
fn read_file(users: &Users, config: &Config) -> Option<Result<Users, String>> {
    let path = config.path(config.aclfile.as_ref()?);
    let name = path.display().to_string();
    let loaded = match File::open(&path).and_then(read_text) {
        Ok(text) => users.with_file(&name, &text, config.requirepass.as_ref().map(Secret::as_bytes)),
        Err(cause) => Err(format!("Error loading ACLs, opening file '{name}': {cause}")),
    };
    if loaded.as_ref().is_ok_and(|users| users.default_user().is_open()) {
        warn!("With the users of {name}, clients need no password");
    }
    Some(loaded)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::{Ends, Origin};
    use crate::server::Server;

    #[tokio::test]
    async fn protected_mode_admits_strangers_only_behind_a_password() {
        let runtime = tokio::runtime::Handle::current();
        let server = Server::new(Config::default(), runtime.clone(), vec![runtime]).unwrap();
        let shuts_out = |address: &str| {
            let ends = address.parse().ok().map(|peer| Ends { peer, local: peer });
            let mut session = Session::new(server, server.clients.add(ends, 0), Origin::Client);
            session.log_out();
            Acl::shuts_out(&server.live().config, &session)
        };
        let set = |changes: &[(&[u8], &[u8])]| server.reconfigure(|config| config.with(changes, Default::default()));
        assert!(["192.0.2.1:1", "[2001:db8::1]:1"].into_iter().all(shuts_out));
        assert!(!["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "the Unix socket"].into_iter().any(shuts_out));
        set(&[(b"requirepass", b"secret")]).unwrap();
        assert!(!shuts_out("192.0.2.1:1"));
        set(&[(b"requirepass", b""), (b"protected-mode", b"no")]).unwrap();
        assert!(!shuts_out("192.0.2.1:1"));
    }
}
