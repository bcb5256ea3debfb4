//! Making a change of rules reach the connections that send no further command.

use slotwise_acl::{Request, Target, User, Users};
use slotwise_commands::Result;

use super::check::objection;
use crate::blocking::Ending;
use crate::call::Call;
use crate::client::Client;
use crate::pubsub::Kind;
use crate::server::Server;

impl Call<'_> {
    /// Makes all of a change, or none. What connections are doing and may no longer do is ended.
    pub(super) fn change_users<R>(&mut self, change: impl FnOnce(&mut Users) -> Result<R>) -> Result<R> {
        let acl = &self.server.admin.acl;
        let _one_at_a_time = acl.requirepass.lock();
        let mut users = Users::clone(&acl.users());
        let result = change(&mut users)?;
        acl.publish(users);
        let users = acl.users();
        for client in self.server.clients.all().into_iter().filter(|client| client.id != self.session.client.id) {
            if !may_stay(self.server, &users, &client) {
                client.kill();
            }
        }
        Ok(result)
    }

    /// The same for the connection itself, after a command. A change that overlapped the command may have come too late
    /// to refuse a subscription, and too early to see it.
    #[inline]
    pub(crate) fn follow_rule_changes(&mut self) {
        let acl = &self.server.admin.acl;
        if self.session.login.reviewed != acl.generation() {
            self.session.login.reviewed = acl.generation();
            self.session.closing |= !may_stay(self.server, &acl.users(), &self.session.client);
        }
    }
}

/// It also ends a wait for keys that the user may no longer have.
fn may_stay(server: &Server, users: &Users, client: &Client) -> bool {
    let Some(former) = client.profile().user.clone() else { return true };
    let Some(user) = users.current(&former) else { return false };
    if user.is_unrestricted() {
        return true;
    }
    if let Some(waiter) = server.waiters.of_client(client.id)
        && let Some(refusal) = objection(user, waiter.request.row, &waiter.request.args())
    {
        server.waiters.end(&waiter, Ending::Failed(format!("NOPERM {}", refusal.brief()).into()));
    }
    let monitor = client.status().monitoring.then(|| server.table.find(b"monitor")).flatten();
    monitor.is_none_or(|row| objection(user, row, &[b"monitor"]).is_none()) && may_listen(user, client)
}

fn may_listen(user: &User, client: &Client) -> bool {
    let subscriptions = client.subscriptions.lock();
    let channels = [Kind::Channel, Kind::Shard].into_iter().flat_map(|kind| subscriptions.of(kind));
    let patterns = subscriptions.of(Kind::Pattern).iter().map(|pattern| Target::ChannelPattern(pattern));
    let mut targets = channels.map(|channel| Target::Channel(channel)).chain(patterns);
    targets.all(|target| user.check(&Request { command: None, first_argument: None, targets: &[target] }).is_ok())
}
