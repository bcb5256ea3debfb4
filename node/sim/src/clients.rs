//! Clients' writes, and when they are told that one has succeeded.

use slotwise_protocol::Slot;
use slotwise_replication::{Level, Offset};

use crate::data::Operation;
use crate::network::Host;
use crate::world::World;

/// A reply that has not left yet.
pub(crate) struct Reply {
    key: (Slot, u64),
    offset: Offset,
    rollbacks: u64,
    role_changes: u64,
    /// How many followers its client waits for as well, with `WAIT`.
    copies: usize,
    /// When the write ran, another node had acknowledged one to the slot that this node lacked.
    is_forked: bool,
}

impl World {
    /// Adds to a running primary's data.
    pub fn append(&mut self, host: Host, operation: Operation) {
        self.serial += 1;
        let machine = &mut self.machines[host];
        let replicator = &machine.process.as_ref().expect("only a process writes").replicator;
        assert!(replicator.upstream().is_none(), "the follower {host} adds to its log");
        machine.log.push(self.serial, operation, replicator.history().id(), self.now);
        machine.write_aof();
    }

    /// Deletes the keys of a slot that another shard has, as the server does.
    pub fn drop_slot(&mut self, host: Host, slot: Slot) {
        self.append(host, Operation::Notice(slot));
        self.append(host, Operation::Drop(slot));
    }

    pub fn write(&mut self, host: Host, slot: Slot, key: u64) {
        self.write_and_wait(host, slot, key, 0);
    }

    /// A write that counts as acknowledged only once this many followers have it too.
    pub(crate) fn write_and_wait(&mut self, host: Host, slot: Slot, key: u64, copies: usize) {
        self.append(host, Operation::Put(slot, key));
        let offset = self.machines[host].log.end();
        let is_missed =
            |(server, key): &(Host, u64)| *server != host && !self.machines[host].log.keys().contains(&(slot, *key));
        let is_forked =
            self.machines[host].settings.replica_acks && self.checks.newest.get(&slot).is_some_and(is_missed);
        if let Some(process) = &mut self.machines[host].process {
            let rollbacks = process.replicator.commit().rollbacks;
            let role_changes = process.replicator.role_changes();
            process.replies.push(Reply { key: (slot, key), offset, rollbacks, role_changes, copies, is_forked });
        }
        self.send_replies(host);
    }

    /// Lets the replies leave that the disk and the followers allow, and drops those that end in an error.
    pub(crate) fn send_replies(&mut self, host: Host) {
        let durability = self.machines[host].durability();
        let Some(process) = &mut self.machines[host].process else { return };
        let (replicator, feeds) = (&process.replicator, &process.feeds);
        let outcome = |reply: &Reply| {
            if reply.copies > 0 && reply.role_changes != replicator.role_changes() {
                return Some(false);
            } else if reply.offset > durability.released() {
                return durability.is_failing.then_some(false);
            }
            let copies = feeds.iter().filter(|feed| feed.progress.covers(reply.offset, Level::Applied)).count();
            replicator.commit().outcome(reply.offset, reply.rollbacks).filter(|_| copies >= reply.copies)
        };
        process.replies.retain(|reply| {
            let outcome = outcome(reply);
            if outcome == Some(true) {
                let (slot, key) = reply.key;
                assert!(!reply.is_forked || !self.checks.one_history, "two nodes acknowledge writes to slot {slot}");
                self.checks.acknowledged.insert(reply.key);
                self.checks.newest.insert(slot, (host, key));
            }
            outcome.is_none()
        });
    }
}
