//! What can happen to a machine, its disk and its network.

use slotwise_cluster::Closure;
use slotwise_replication::Offset;

use crate::network::{Host, Segment, other_end};
use crate::world::World;

impl World {
    /// Ends the process. Unless the whole host goes `silently`, its connections are closed.
    pub fn kill(&mut self, host: Host, silently: bool) {
        let machine = &mut self.machines[host];
        let Some(process) = machine.process.take() else { return };
        machine.disk.release(&mut machine.log);
        machine.is_dark = silently;
        self.note(|| format!("{host} ends"));
        for end in process.ends.into_values() {
            self.network.ends[end].link = None;
            if !silently {
                self.transmit(other_end(end), Segment::Close(Closure::ByPeer));
            }
        }
    }

    /// SIGTERM: the process hands over if it can, and then stops.
    pub fn terminate(&mut self, host: Host) {
        self.note(|| format!("{host} gets SIGTERM"));
        if let Some(process) = self.machines[host].process.as_mut().filter(|it| !it.frozen && !it.leaving) {
            process.leaving = true;
            self.drive(host, |cluster| cluster.leave());
        }
    }

    /// `SHUTDOWN NOW`: the process closes its files, and waits for no other node.
    pub fn stop(&mut self, host: Host) {
        if let Some(end) = self.machines[host].file_end() {
            self.machines[host].disk.close(end);
        }
        self.kill(host, false);
    }

    /// The machine goes, and with it all that it had not synced.
    pub fn lose_power(&mut self, host: Host) {
        self.note(|| format!("{host} loses power"));
        self.kill(host, true);
        let machine = &mut self.machines[host];
        machine.disk.lose_power(&mut machine.log);
    }

    /// The files of a machine that is down lose all but this many entries, as on a disk that lies about its syncs.
    pub fn damage_files(&mut self, host: Host, kept: u64) {
        self.note(|| format!("{host} keeps {kept} entries"));
        let machine = &mut self.machines[host];
        assert!(machine.process.is_none(), "{host} is running");
        machine.disk.truncate(&mut machine.log, Offset(kept));
    }

    /// A sync of the running process fails.
    pub fn fail_disk(&mut self, host: Host) {
        self.note(|| format!("{host} cannot sync"));
        let machine = &mut self.machines[host];
        if machine.running().is_some_and(|process| !process.is_loading()) {
            machine.disk.fail(&machine.log, self.now + self.base_time);
        }
    }

    pub fn set_frozen(&mut self, host: Host, frozen: bool) {
        self.note(|| format!("{host} frozen: {frozen}"));
        self.machines[host].process.iter_mut().for_each(|process| process.frozen = frozen);
        self.release();
    }

    /// Cuts these hosts off from all others.
    pub fn isolate(&mut self, hosts: &[Host]) {
        self.note(|| format!("{hosts:?} are cut off"));
        for (&inside, outside) in hosts.iter().flat_map(|host| (0..self.machines.len()).map(move |it| (host, it))) {
            if !hosts.contains(&outside) {
                self.network.cuts.extend([(inside, outside), (outside, inside)]);
            }
        }
    }

    pub fn reconnect(&mut self) {
        self.note(|| "the network is whole".into());
        self.network.cuts.clear();
        self.release();
    }

    /// Ends every fault.
    pub fn heal(&mut self) {
        self.crash_at_save = 0.0;
        self.network.jitter = 2;
        for machine in &mut self.machines {
            machine.disk.is_full = false;
            machine.link_speed = None;
            machine.fails_next_write = false;
            machine.process.iter_mut().for_each(|process| process.frozen = false);
        }
        self.reconnect();
        while self.machines.iter().any(|machine| machine.running().is_some_and(|process| process.leaving)) {
            self.work(100);
        }
        (0..self.machines.len()).for_each(|host| self.start(host));
    }
}
