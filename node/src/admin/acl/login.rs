//! Who a connection is.

use std::sync::Arc;

use slotwise_acl::{Context, DEFAULT_USER, Reason, User};
use slotwise_commands::args::shown;
use slotwise_commands::{Args, Error, Result};

use crate::call::Call;
use crate::client::Session;

#[derive(Debug, Default)]
pub struct Login {
    /// `None` for the node's own sessions, which may do anything.
    pub(super) user: Option<Arc<User>>,
    /// It has given a password, or came when none was needed. A password that is set later does not lock it out.
    proven: bool,
    /// The generation of the users that `user` is from.
    seen: u64,
    /// The generation that its subscriptions were last held against.
    pub(super) reviewed: u64,
    /// `seen` if nothing can be refused to it, and otherwise 0. So the usual check is one comparison.
    pub(super) free_in: u64,
    /// Its last command may not follow patterns to keys that it does not name.
    pub confined: bool,
}

impl Session {
    /// Makes it the default user, as a new connection is.
    pub fn log_out(&mut self) {
        let user = self.server.admin.acl.users().default_user().clone();
        self.become_user(user.is_open(), user);
    }

    pub fn is_logged_in(&mut self) -> bool {
        self.refresh_login();
        self.authenticated
    }

    /// The node's own sessions have none.
    pub fn user_name(&self) -> &[u8] {
        self.login.user.as_ref().map_or(&[], |user| user.name())
    }

    /// Takes a user's rights with no password. Only a user who could change that password may.
    pub fn act_as(&mut self, name: &[u8]) -> Result {
        if self.login.user.as_ref().is_some_and(|user| !user.is_unrestricted()) {
            return Err("NOPERM Only a user with all rights can act for another".into());
        }
        let user = self.server.admin.acl.users().get(name).cloned();
        self.become_user(true, user.ok_or_else(|| format!("ERR There is no user '{}'", shown(name)))?);
        Ok(())
    }

    fn become_user(&mut self, proven: bool, user: Arc<User>) {
        self.client.profile().user = Some(user.clone());
        self.login = Login { user: Some(user), proven, ..Login::default() };
        self.refresh_login();
    }

    /// Takes up the user's present rules. The connection of a user who was deleted is closed.
    pub(super) fn refresh_login(&mut self) {
        let (acl, login) = (&self.server.admin.acl, &mut self.login);
        // The generation is read first, so the rules are at least as new as it says.
        let generation = acl.generation();
        if login.seen == generation {
            return;
        }
        let users = acl.users();
        if let Some(user) = &mut login.user {
            let Some(current) = users.current(user) else {
                (self.authenticated, self.closing) = (false, true);
                return;
            };
            *user = current.clone();
            self.authenticated = login.proven || current.is_open();
        }
        let is_free = self.authenticated && login.user.as_ref().is_none_or(|user| user.is_unrestricted());
        (login.seen, login.free_in, login.confined) = (generation, if is_free { generation } else { 0 }, false);
    }
}

pub fn log_in(call: &mut Call, name: &[u8], password: &[u8]) -> Result {
    let Some(user) = call.server.admin.acl.users().authenticate(name, password).cloned() else {
        let context = if call.nested { Context::Multi } else { Context::TopLevel };
        call.log_incident(Reason::Auth, context, b"AUTH", name);
        return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
    };
    call.session.become_user(true, user);
    Ok(())
}

pub(super) fn auth(call: &mut Call, args: &Args) -> Result {
    match args {
        [_, _] if call.server.admin.acl.users().default_user().takes_any_password() => {
            return Err("ERR AUTH <password> called without any password configured for the default user. \
                        Are you sure your configuration is correct?"
                .into());
        }
        [_, password] => log_in(call, DEFAULT_USER, password)?,
        [_, name, password] => log_in(call, name, password)?,
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}
