//! The subcommands that change the cluster. Errors are Redis's replies.

use slotwise_protocol::{Epoch, NodeId, Slot, SlotRange, SlotSet};
use tracing::{info, warn};

use super::{Change, Failover, KeyCounts, NodeName, SlotAction};
use crate::Cluster;
use crate::electorate::Suffrage;
use crate::health::Standing;
use crate::membership::MAX_NODES;
use crate::node::{Node, Role};

const MIGRATING: &str = "A slot migration is in progress for this slot";

type Outcome = Result<(), String>;

fn require(condition: bool, otherwise: &str) -> Outcome {
    if condition { Ok(()) } else { Err(format!("ERR {otherwise}")) }
}

impl Cluster {
    /// Returns the status or the error to reply with, once the next batch of effects is done.
    pub fn change(&mut self, change: &Change, keys: KeyCounts) -> Result<String, String> {
        match change {
            Change::AddSlots(ranges) => self.add_slots(ranges)?,
            Change::BreakTie { ticket, stopped } => {
                require(self.settings.has_arbiter, "Only an arbiter breaks ties, and write-ack-arbiter is not set")?;
                let stopped = stopped.as_ref().map(|name| self.find(name).map(|node| node.id)).transpose()?;
                require(self.take_casting_vote(*ticket, stopped), "That casting vote has been handed back")?;
            }
            Change::BumpEpoch => {
                // A new epoch would win back the slots that its successor has given away, and delete their keys.
                let is_in_doubt =
                    self.keeps_in_sync_set() && (self.awaits_in_sync_set() || self.may_have_been_replaced());
                require(!is_in_doubt, "This primary may have been replaced, and takes no epoch until it knows")?;
                let word = if self.bump_epoch() { "BUMPED" } else { "STILL" };
                return Ok(format!("{word} {}", self.me.config_epoch));
            }
            Change::CancelSlotMigrations => self.cancel_migrations()?,
            Change::DelSlots(ranges) => self.delete_slots(ranges)?,
            Change::Failover(mode) => self.fail_over(*mode)?,
            Change::FlushSlots => {
                require(keys.total == 0, "DB must be empty to perform CLUSTER FLUSHSLOTS.")?;
                self.assign(&self.me.slots.set.clone(), None);
            }
            Change::Forget(name) => self.forget_by_name(name)?,
            Change::Meet(address) => {
                let started = self.start_handshake(address.clone(), true);
                require(started, &format!("A cluster has at most {MAX_NODES} nodes"))?;
            }
            Change::Release(name) => {
                self.release(name.0.parse().map_err(|_| format!("ERR Unknown node {}", name.0))?)?
            }
            Change::MigrateSlots(orders) => self.migrate_slots(orders)?,
            Change::Replicate(name) => self.replicate(name, keys)?,
            Change::Reset { new_id } => self.reset(*new_id, keys)?,
            Change::SaveConfig => self.pending.save = true,
            Change::SetConfigEpoch(epoch) => self.set_config_epoch(*epoch)?,
            Change::SetSlot(slot, action) => self.set_slot(*slot, action, keys)?,
        }
        Ok("OK".into())
    }

    fn add_slots(&mut self, ranges: &[SlotRange]) -> Outcome {
        let slots = self.gather(ranges, false, "is already busy")?;
        require(self.me.is_primary(), "Please use ADDSLOTS only with masters.")?;
        self.assign(&slots, Some(self.me.id));
        self.changed_myself();
        Ok(())
    }

    fn delete_slots(&mut self, ranges: &[SlotRange]) -> Outcome {
        let slots = self.gather(ranges, true, "is already unassigned")?;
        require(!self.moves.involve(&slots), MIGRATING)?;
        self.importing.retain(|slot, _| !slots.contains(*slot));
        self.assign(&slots, None);
        Ok(())
    }

    /// The slots of the ranges, if none is named twice and each is `assigned` or not as demanded.
    fn gather(&self, ranges: &[SlotRange], assigned: bool, otherwise: &str) -> Result<SlotSet, String> {
        let owned = self.owners().fold(SlotSet::new(), |all, voter| all.union(&voter.slots.set));
        let mut slots = SlotSet::new();
        for slot in ranges.iter().flat_map(|range| range.slots()) {
            if owned.contains(slot) != assigned {
                return Err(format!("ERR Slot {slot} {otherwise}"));
            } else if !slots.insert(slot) {
                return Err(format!("ERR Slot {slot} specified multiple times"));
            }
        }
        Ok(slots)
    }

    fn set_slot(&mut self, slot: Slot, action: &SlotAction, keys: KeyCounts) -> Outcome {
        require(self.me.is_primary(), "Please use SETSLOT only with masters.")?;
        require(!self.moves.involve(&[slot].into_iter().collect()), MIGRATING)?;
        let mine = self.me.slots.set.contains(slot);
        let partner = |name: &NodeName| {
            let node = self.find(name).map_err(|_| format!("ERR I don't know about node {}", name.0))?;
            require(node.id != self.me.id, "A slot cannot move from a node to itself")?;
            as_target(node)
        };
        match action {
            SlotAction::Migrating(name) => {
                require(mine, &format!("I'm not the owner of hash slot {slot}"))?;
                self.migrating.insert(slot, partner(name)?);
                self.recent_imports.remove(&slot);
            }
            SlotAction::Importing(name) => {
                require(!mine, &format!("I'm already the owner of hash slot {slot}"))?;
                self.importing.insert(slot, partner(name)?);
                // Whatever keys it has from now on may be the only copy.
                self.forget_strays(&[slot].into_iter().collect());
            }
            SlotAction::Stable => {
                self.migrating.remove(&slot);
                self.importing.remove(&slot);
            }
            SlotAction::Node(name) => self.give_slot(slot, as_target(self.find(name)?)?, keys)?,
        }
        self.changed();
        Ok(())
    }

    fn give_slot(&mut self, slot: Slot, owner: NodeId, keys: KeyCounts) -> Outcome {
        let gives_away = self.me.slots.set.contains(slot) && owner != self.me.id;
        if gives_away && keys.in_slot > 0 {
            return Err(format!(
                "ERR Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
            ));
        }
        if keys.in_slot == 0 {
            self.migrating.remove(&slot);
        }
        let source = self.importing.get(&slot).copied().filter(|_| owner == self.me.id);
        self.assign(&[slot].into_iter().collect(), Some(owner));
        if let Some(source) = source {
            // The move is complete, and our claim must beat the old owner's everywhere.
            self.bump_epoch();
            self.note_import(slot, source);
        }
        self.pending.announce |= gives_away || owner == self.me.id;
        if gives_away && !self.me.owns_slots() && self.settings.allow_replica_migration {
            self.follow(owner);
        }
        Ok(())
    }

    fn forget_by_name(&mut self, name: &NodeName) -> Outcome {
        let id = match self.find(name) {
            Ok(node) => node.id,
            Err(_) if name.0.parse().is_ok_and(|id| self.bans.contains_key(&id)) => return Ok(()),
            Err(unknown) => return Err(unknown),
        };
        require(id != self.me.id, "I tried hard but I can't forget myself...")?;
        require(Some(id) != self.me.primary(), "Can't forget my master!")?;
        self.forget(id, self.settings.blacklist_ttl);
        Ok(())
    }

    fn replicate(&mut self, name: &NodeName, keys: KeyCounts) -> Outcome {
        let primary = self.find(name)?;
        require(primary.id != self.me.id, "Can't replicate myself")?;
        require(primary.is_primary() && primary.is_member(), "I can only replicate a master, not a replica.")?;
        let has_nothing_to_lose = !self.me.is_primary() || (!self.me.owns_slots() && keys.total == 0);
        require(has_nothing_to_lose, "To set a master the node must be empty and without assigned slots.")?;
        self.follow(primary.id);
        Ok(())
    }

    fn fail_over(&mut self, mode: Failover) -> Outcome {
        let is_outvoted = self.me.owns_slots() && self.standing == Standing::Minority;
        if mode == Failover::Force && is_outvoted && self.disenfranchise_silent_followers() && !self.is_recovering() {
            self.inherit_in_sync_set(true);
            return Ok(());
        }
        if mode == Failover::Force && (self.recovery.is_some() || self.waits_for_in_sync_set()) {
            warn!("Serving by order, whatever the followers hold");
            self.disenfranchise_silent_followers();
            self.inherit_in_sync_set(true);
            self.end_recovery();
            self.handover = None;
            return Ok(());
        }
        let primary = self.my_primary().ok_or("ERR You should send CLUSTER FAILOVER to a replica")?;
        require(self.departure.is_none(), "This node is shutting down")?;
        require(!self.loading, "This node is still loading its data")?;
        if mode == Failover::Planned {
            let reachable = !primary.has_failed() && self.open_link(primary).is_some();
            require(reachable, "Master is down or failed, please use CLUSTER FAILOVER FORCE")?;
        }
        info!("Failover by order: {mode:?}");
        if mode == Failover::Takeover {
            self.take_new_epoch();
            self.replace_primary(true);
        } else {
            self.start_takeover(mode == Failover::Force);
        }
        Ok(())
    }

    fn set_config_epoch(&mut self, epoch: Epoch) -> Outcome {
        require(
            self.peers.is_empty(),
            "The user can assign a config epoch only when the node does not know any other node.",
        )?;
        require(self.me.config_epoch == Epoch::ZERO, "Node config epoch is already non-zero")?;
        self.me.config_epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.changed();
        Ok(())
    }

    fn reset(&mut self, new_id: Option<NodeId>, keys: KeyCounts) -> Outcome {
        let was_primary = self.me.is_primary();
        require(!was_primary || keys.total == 0, "CLUSTER RESET can't be called with master nodes containing keys")?;
        if !was_primary {
            self.note_lost_slots(&SlotSet::full());
        }
        self.me.role = Role::Primary;
        self.me.shard = self.random_id();
        self.assign(&SlotSet::full(), None);
        self.select(|_| true).into_iter().for_each(|peer| self.remove_peer(peer));
        self.bans.clear();
        self.in_sync = Default::default();
        self.set_suffrage(Suffrage::Withdrawn);
        if let Some(id) = new_id {
            info!("After a hard reset, this node is {id}");
            self.me.id = id;
            (self.me.config_epoch, self.current_epoch, self.last_vote) = (Epoch::ZERO, Epoch::ZERO, Epoch::ZERO);
        }
        self.end_transitions();
        self.begin_generation();
        Ok(())
    }
}

fn as_target(node: &Node) -> Result<NodeId, String> {
    require(node.is_primary() && node.is_member(), "Target node is not a master").map(|()| node.id)
}
