//! A memory cgroup, in which the kernel kills a node as it would in a container.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::report_skip;

/// It lies inside the test's own cgroup, and is removed when dropped.
#[derive(Debug)]
pub struct MemoryCgroup {
    folder: PathBuf,
    limit_file: &'static str,
}

impl MemoryCgroup {
    /// It takes root, and under version 2 a cgroup whose memory controller is delegated. Without those it says that
    /// the caller is skipped, and gives none.
    pub fn create(limit: u64) -> Option<Self> {
        let cgroup = Self::try_create(limit);
        if cgroup.is_none() {
            report_skip("no memory cgroup can be made here");
        }
        cgroup
    }

    fn try_create(limit: u64) -> Option<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let own = fs::read_to_string("/proc/self/cgroup").ok()?;
        let path = |controller| own.lines().find_map(|line| Some(line.split_once(controller)?.1));
        let (parent, limit_file) = match path(":memory:") {
            Some(path) => (format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"),
            None => (format!("/sys/fs/cgroup{}", path("::")?), "memory.max"),
        };
        let name = format!("slotwise-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let cgroup = Self { folder: Path::new(&parent).join(name), limit_file };
        fs::create_dir(&cgroup.folder).ok()?;
        fs::write(cgroup.folder.join(limit_file), limit.to_string()).ok()?;
        Some(cgroup)
    }

    pub fn set_limit(&self, limit: u64) {
        fs::write(self.folder.join(self.limit_file), limit.to_string()).unwrap();
    }

    /// How many processes the kernel has killed in it.
    pub fn kills(&self) -> u64 {
        let read = |name| fs::read_to_string(self.folder.join(name)).ok();
        let events = read("memory.events").or_else(|| read("memory.oom_control")).unwrap();
        events.lines().find_map(|line| line.strip_prefix("oom_kill ")).unwrap().parse().unwrap()
    }

    /// A program and its arguments that run a command inside, and leave it the process id.
    pub(crate) fn wrapper(&self) -> Vec<String> {
        let members = self.folder.join("cgroup.procs").display().to_string();
        vec!["sh".into(), "-c".into(), r#"echo $$ > "$0" && exec "$@""#.into(), members]
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.folder);
    }
}
