//! What administrators and clients do.

use slotwise_cluster::{Change, Command, KeyCounts, LinkId, LinkUsage, Millis, Settings};
use slotwise_protocol::Slot;

use crate::data::{Operation, PERMANENT_KEY, busy_slots};
use crate::network::Host;
use crate::world::World;

pub const TIMEOUT: Millis = 2000;

pub fn settings() -> Settings {
    Settings { node_timeout: TIMEOUT, allow_replica_migration: false, ..Settings::default() }
}

struct NoQueues;

impl LinkUsage for NoQueues {
    fn queued(&self, _: LinkId) -> usize {
        0
    }

    fn overflows(&self) -> u64 {
        0
    }
}

impl World {
    /// A settled cluster with some data. Host `n` starts in shard `n % shards`, and the first of each is its primary.
    pub fn cluster(seed: u64, shards: usize, followers: usize, settings: impl Fn(Host) -> Settings) -> Self {
        let mut world = Self::new(seed);
        let size = shards * (1 + followers);
        for host in 0..size {
            world.add_machine(settings(host));
            if host < shards {
                let (first, end) = (host * Slot::COUNT / shards, (host + 1) * Slot::COUNT / shards);
                world.ok(host, &format!("ADDSLOTSRANGE {first} {}", end - 1));
            }
            if host > 0 {
                world.ok(0, &format!("MEET {} 6379", world.machines[host].ip));
            }
        }
        world.converge();
        busy_slots().for_each(|slot| world.write(world.servers(slot)[0], slot, PERMANENT_KEY));
        (shards..size).for_each(|host| world.ok(host, &format!("REPLICATE {}", world.machines[host % shards].id)));
        world.work(200);
        world.converge();
        world
    }

    /// Runs a `CLUSTER` subcommand that changes something.
    pub fn command(&mut self, host: Host, line: &str) -> Result<String, String> {
        let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let Command::Change(change) = Command::parse(words[0], &words[1..], || unreachable!())? else { unreachable!() };
        self.note(|| format!("{host} CLUSTER {line}"));
        if self.machines[host].running().is_some_and(|process| process.spool.is_some()) {
            return Err("it is loading".into());
        }
        let keys = self.machines[host].log.keys();
        let is_named = |slot: &Slot| matches!(change, Change::SetSlot(named, _) if named == *slot);
        let counts = KeyCounts { total: keys.len(), in_slot: keys.iter().filter(|(slot, _)| is_named(slot)).count() };
        self.drive(host, |cluster| cluster.change(&change, counts)).ok_or("it is not running")?
    }

    #[track_caller]
    pub fn ok(&mut self, host: Host, line: &str) {
        assert_eq!(self.command(host, line), Ok("OK".into()), "{line}");
    }

    pub fn info(&self, host: Host) -> String {
        self.machines[host].process.as_ref().unwrap().cluster.info(&NoQueues)
    }

    /// The nodes that would take a write to the slot now.
    pub fn servers(&self, slot: Slot) -> Vec<Host> {
        (0..self.machines.len()).filter(|host| self.machines[*host].accepts_writes(slot)).collect()
    }

    /// Lets time pass while clients write, each to whichever node takes it.
    pub fn work(&mut self, time: Millis) {
        for _ in 0..time.div_ceil(10) {
            let slot = busy_slots().nth(self.rng.usize(..busy_slots().count())).unwrap();
            for host in self.servers(slot) {
                let key = self.rng.u64(..);
                self.write(host, slot, key);
            }
            self.run(10);
        }
    }

    /// How long it takes until this host serves the slot.
    #[track_caller]
    pub fn time_until_served(&mut self, host: Host, slot: Slot) -> Millis {
        let start = self.now;
        while !self.machines[host].accepts_writes(slot) {
            assert!(self.now - start < 60_000, "{host} never serves slot {slot}: {}", self.info(host));
            self.run(1);
        }
        self.now - start
    }

    /// Moves a slot as `redis-cli` does, if both nodes serve. Returns whether it did.
    pub fn move_slot(&mut self, slot: Slot, source: Host, target: Host) -> bool {
        let (from, to) = (self.machines[source].id, self.machines[target].id);
        let serves_another =
            |host: Host| Slot::all().step_by(1023).skip(1).any(|it| self.machines[host].accepts_writes(it));
        if source == target || !self.machines[source].accepts_writes(slot) || !serves_another(target) {
            return false;
        }
        // The steps are one instant here, so no node dies between them.
        let crash_at_save = std::mem::take(&mut self.crash_at_save);
        let opened = self.command(target, &format!("SETSLOT {slot} IMPORTING {from}")).is_ok();
        let moves = opened && self.command(source, &format!("SETSLOT {slot} MIGRATING {to}")).is_ok();
        if moves {
            let keys = self.machines[source].log.keys().into_iter().filter(|(its, _)| *its == slot);
            keys.for_each(|(_, key)| self.append(target, Operation::Put(slot, key)));
            self.drop_slot(source, slot);
            [target, source].into_iter().for_each(|host| _ = self.command(host, &format!("SETSLOT {slot} NODE {to}")));
        } else if opened {
            _ = self.command(target, &format!("SETSLOT {slot} STABLE"));
        }
        self.crash_at_save = crash_at_save;
        moves
    }
}
