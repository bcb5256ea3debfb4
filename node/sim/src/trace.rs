//! The transcript that a replayed history prints.

use slotwise_cluster::Effect;

use crate::network::Host;
use crate::process::Machine;
use crate::world::{START, World};

impl World {
    pub fn note(&self, what: impl FnOnce() -> String) {
        if self.trace {
            let name = |text: String, (host, machine): (Host, &Machine)| {
                text.replace(machine.id.as_str(), &format!("#{host}"))
            };
            println!("{:>7} {}", self.now - START, self.machines.iter().enumerate().fold(what(), name));
        }
    }

    /// Leaves out what every node does all the time.
    pub(crate) fn note_effect(&self, host: Host, effect: &Effect) {
        let machine = &self.machines[host];
        match effect {
            Effect::Save(text) if self.trace && own_part(text) != own_part(&machine.nodes_conf) => {
                self.note(|| format!("{host} saves, at offset {}: {}", machine.log.end(), own_part(text)));
            }
            Effect::Save(_) | Effect::Route(_) | Effect::Send { .. } | Effect::Connect { .. } => {}
            _ => self.note(|| format!("{host} {effect:?}")),
        }
    }
}

/// What a node's file says of the node itself: its role, epoch and slots, and its moves.
fn own_part(file: &str) -> String {
    let mut words: Vec<&str> = Vec::new();
    for line in file.lines().map(|line| line.split(' ').collect::<Vec<_>>()) {
        match line[..] {
            [_, _, flags, primary, _, _, epoch, _, ref slots @ ..] if flags.contains("myself") => {
                words.extend([flags, primary, "epoch", epoch].iter().chain(slots));
            }
            ["vars", ref vars @ ..] => words.extend(vars.chunks(2).filter(|it| it[0] == "slotwiseMove").flatten()),
            _ => {}
        }
    }
    words.join(" ")
}
