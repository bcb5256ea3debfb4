//! The memory limit of the process: that of its cgroup, or the setting `memory-limit`.

use std::fs;
use std::path::{Path, PathBuf};

use slotwise_config::Config;

/// Version 1 of cgroups shows a number above this where there is no limit.
const UNLIMITED: u64 = 1 << 60;

/// The lower of the two, if there is any.
pub fn find(config: &Config) -> Option<u64> {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let of_setting = Some(config.memory_limit).filter(|&limit| limit > 0);
    of_cgroup(Path::new("/sys/fs/cgroup"), &membership).into_iter().chain(of_setting).min()
}

/// The lowest limit of the cgroup and of those above it. A container often has its own cgroup mounted as the root,
/// while `/proc/self/cgroup` gives the path on the host: then only the root's file exists.
fn of_cgroup(mount: &Path, membership: &str) -> Option<u64> {
    let (root, file, path) = locate(mount, membership)?;
    let read = |cgroup: &Path| fs::read_to_string(root.join(cgroup).join(file)).ok()?.trim().parse().ok();
    Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).filter(|&limit| limit < UNLIMITED).min()
}

/// The root of the memory controller, its file with the limit, and the path of this process's cgroup.
fn locate<'m>(mount: &Path, membership: &'m str) -> Option<(PathBuf, &'static str, &'m str)> {
    let mut lines = membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    match lines.clone().find(|(controllers, _)| controllers.split(',').any(|name| name == "memory")) {
        Some((_, path)) => Some((mount.join("memory"), "memory.limit_in_bytes", path)),
        None => {
            lines.find(|(controllers, _)| controllers.is_empty()).map(|(_, path)| (mount.into(), "memory.max", path))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(membership: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::create_dir_all(mount.path().join(name).parent().unwrap()).unwrap();
            fs::write(mount.path().join(name), text).unwrap();
        }
        of_cgroup(mount.path(), membership)
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts_in_either_version() {
        assert_eq!(limit("0::/\n", &[("memory.max", "1000\n")]), Some(1000));
        assert_eq!(limit("0::/\n", &[("memory.max", "max\n")]), None);
        assert_eq!(
            limit("0::/pod/node\n", &[("pod/memory.max", "500\n"), ("pod/node/memory.max", "max\n")]),
            Some(500)
        );
        let hybrid = "4:cpu,memory:/on/the/host\n0::/\n";
        assert_eq!(limit(hybrid, &[("memory/memory.limit_in_bytes", "700\n")]), Some(700));
        assert_eq!(limit(hybrid, &[("memory/memory.limit_in_bytes", "9223372036854771712\n")]), None);
    }
}
