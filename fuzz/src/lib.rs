//! What must hold for any input to the node's parsers: no panic, no hang, no allocation sized by a length that the input
//! only claims, and that what is written from the result is read back the same. `fuzz/run` searches for exceptions.

mod allocator;
mod aof;
mod cluster;
mod keyspace;
mod lua;
mod rdb;
mod resp;
mod text;

pub struct Target {
    pub name: &'static str,
    /// Says whether the input was accepted.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that are, to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 10] = [
    Target { name: "resp", check: resp::check, seeds: resp::seeds },
    Target { name: "bus", check: cluster::check_packet, seeds: cluster::packets },
    Target { name: "rdb", check: rdb::check, seeds: rdb::seeds },
    Target { name: "aof", check: aof::check, seeds: aof::seeds },
    Target { name: "nodes-conf", check: cluster::check_file, seeds: cluster::files },
    Target { name: "config", check: text::check_config, seeds: text::configs },
    Target { name: "acl", check: text::check_acl, seeds: text::acl_files },
    Target { name: "glob", check: text::check_glob, seeds: text::globs },
    Target { name: "commands", check: keyspace::check, seeds: keyspace::seeds },
    Target { name: "lua", check: lua::check, seeds: lua::seeds },
];

fn owned(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// What comes before the first separator, and what after.
fn split(input: &[u8], separator: u8) -> (&[u8], &[u8]) {
    input.iter().position(|&byte| byte == separator).map_or((input, &[]), |at| (&input[..at], &input[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_is_accepted_and_survives_damage() {
        let run = || {
            let mut rng = fastrand::Rng::with_seed(1);
            for Target { name, check, seeds } in TARGETS {
                let seeds = seeds();
                seeds.iter().for_each(|seed| assert!(check(seed), "{name}: {}", seed.escape_ascii()));
                for mut input in seeds.iter().cycle().take(200).cloned() {
                    let at = rng.usize(..input.len());
                    input[at] = rng.u8(..);
                    check(&input);
                }
            }
        };
        std::thread::Builder::new().stack_size(slotwise_scripting::STACK_SIZE).spawn(run).unwrap().join().unwrap();
    }
}
