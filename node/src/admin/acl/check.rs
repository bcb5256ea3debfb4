//! Whether a connection may run a command.

use slotwise_acl::{Access, Context, Denial, Incident, Reason, Request, Target, User};
use slotwise_commands::spec::{Flags, KeyUse};
use slotwise_commands::{Args, Result};
use smallvec::SmallVec;

use crate::admin::client;
use crate::call::Call;
use crate::table::Row;

/// What a user's rules do not allow.
#[derive(Debug)]
pub(super) struct Refusal {
    reason: Reason,
    user: Vec<u8>,
    /// The command, key or channel.
    object: Vec<u8>,
}

impl Refusal {
    /// It names no key or channel.
    pub fn brief(&self) -> String {
        match self.reason {
            Reason::Key | Reason::Channel => format!("No permissions to access a {}", self.reason.name()),
            Reason::Auth | Reason::Command => self.in_full(),
        }
    }

    pub fn in_full(&self) -> String {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let (user, object) = (String::from_utf8_lossy(&self.user), String::from_utf8_lossy(&self.object));
        format!("User {user} has no permissions to {verb} the '{object}' {}", self.reason.name())
    }
}

/// The keys and channels that a request names.
fn targets<'a>(row: &Row, args: &Args<'a>) -> SmallVec<[Target<'a>; 4]> {
    let mut targets = SmallVec::new();
    row.spec.each_key(args, |at, usage| {
        let write = usage.intersects(KeyUse::INSERT | KeyUse::UPDATE | KeyUse::DELETE);
        if !usage.contains(KeyUse::NOT_KEY) {
            targets.push(Target::Key(args[at], Access { read: usage.contains(KeyUse::ACCESS), write }));
        }
    });
    let words = args.iter().copied().skip(1);
    match row.spec.name {
        "publish" | "spublish" => targets.extend(words.take(1).map(Target::Channel)),
        "subscribe" | "ssubscribe" => targets.extend(words.map(Target::Channel)),
        "psubscribe" => targets.extend(words.map(Target::ChannelPattern)),
        _ => {}
    }
    targets
}

fn ask(user: &User, row: &Row, args: &Args, targets: &[Target]) -> std::result::Result<(), Denial> {
    user.check(&Request { command: Some(row.id), first_argument: args.get(1).copied(), targets })
}

/// What the user's rules say against a request whose arity is right.
pub(super) fn objection(user: &User, row: &Row, args: &Args) -> Option<Refusal> {
    if row.spec.flags.contains(Flags::NO_AUTH) {
        return None;
    }
    let targets = targets(row, args);
    let (reason, object) = match ask(user, row, args, &targets).err()? {
        Denial::Command => (Reason::Command, row.spec.name.as_bytes()),
        Denial::Target(at) => match targets[at] {
            Target::Key(key, _) => (Reason::Key, key),
            Target::AnyKey(_) => (Reason::Key, &b"*"[..]),
            Target::Channel(name) | Target::ChannelPattern(name) => (Reason::Channel, name),
        },
    };
    Some(Refusal { reason, user: user.name().into(), object: object.into() })
}

impl Call<'_> {
    #[inline]
    fn may_do_anything(&self) -> bool {
        self.session.login.free_in == self.server.admin.acl.generation()
    }

    /// The check of a request as it arrives.
    #[inline]
    pub fn admit_user(&mut self, row: &Row, args: &Args) -> Result {
        if self.may_do_anything() { Ok(()) } else { self.admit_restricted(row, args) }
    }

    #[inline(never)]
    fn admit_restricted(&mut self, row: &Row, args: &Args) -> Result {
        self.session.refresh_login();
        if !self.session.authenticated && !row.spec.flags.contains(Flags::NO_AUTH) {
            return Err("NOAUTH Authentication required.".into());
        }
        let context = if self.session.transaction.is_some() { Context::Multi } else { Context::TopLevel };
        self.authorize(row, args, context).map_err(|refusal| format!("NOPERM {}", refusal.brief()).into())
    }

    /// The second check of a queued command, since the rules may have changed. A refusal is added to the reply.
    pub fn readmit_user(&mut self, row: &Row, args: &Args) -> bool {
        let Err(refusal) = self.authorize(row, args, Context::Multi) else { return true };
        let what = match refusal.reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            Reason::Auth | Reason::Command => "execute the command or subcommand",
        };
        let text = format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
             This command is no longer allowed for the following reason: no permission to {what}"
        );
        self.error(&text.into());
        false
    }

    /// The check of a command that a script is about to run.
    pub fn admit_script_user(&mut self, row: &Row, args: &Args) -> Result {
        let outcome = self.authorize(row, args, Context::Lua);
        outcome.map_err(|refusal| format!("ERR ACL failure in script: {}", refusal.brief()).into())
    }

    /// Whether `admit_user` would pass the request. Nothing is logged.
    #[inline]
    pub fn would_admit_user(&mut self, row: &Row, args: &Args) -> bool {
        self.may_do_anything() || (self.user_may(row, args) && self.session.authenticated)
    }

    /// Whether the user could run the command. Nothing is logged.
    pub fn user_may(&mut self, row: &Row, args: &Args) -> bool {
        self.session.refresh_login();
        self.session.login.user.as_ref().is_none_or(|user| objection(user, row, args).is_none())
    }

    fn authorize(&mut self, row: &Row, args: &Args, context: Context) -> std::result::Result<(), Refusal> {
        self.session.refresh_login();
        let Some(user) = self.session.login.user.as_ref().filter(|user| !user.is_unrestricted()) else { return Ok(()) };
        if let Some(refusal) = objection(user, row, args) {
            self.log_incident(refusal.reason, context, &refusal.object, &refusal.user);
            return Err(refusal);
        }
        self.session.login.confined = matches!(row.spec.name, "sort" | "sort_ro") && {
            let mut targets = targets(row, args);
            targets.push(Target::AnyKey(Access::READ));
            ask(user, row, args, &targets).is_err()
        };
        Ok(())
    }

    pub(super) fn log_incident(&mut self, reason: Reason, context: Context, object: &[u8], username: &[u8]) {
        let incident = Incident { reason, context, object: object.into(), username: username.into() };
        let (client, most) = (client::describe_own(self), self.live.config.acllog_max_len);
        self.server.admin.acl.log.lock().record(incident, client, self.now.max(0) as u64, most);
    }
}
