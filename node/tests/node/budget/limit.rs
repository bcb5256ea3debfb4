//! The node knows its limit, and says where its memory goes.

use std::fs;

use slotwise_testkit::{Node, render, wait_until};

use super::rig::*;

#[test]
fn the_limit_is_the_lower_of_the_cgroups_and_the_setting_and_follows_both() {
    let Some(node) = contained("") else { return };
    assert_eq!(number(&node, "memory_limit"), 96 * MB);
    node.client().ok("CONFIG SET memory-limit 128mb");
    node.cgroup.as_ref().unwrap().set_limit(200 << 20);
    wait_until("the setting counts", || number(&node, "memory_limit") == 128 * MB);
}

#[test]
fn with_no_maxmemory_writes_are_refused_before_the_limit_and_deletions_help() {
    let Some(node) = Node::start_within(LIMIT, "") else { return };
    let (mut client, value) = (node.client(), "v".repeat(100_000));
    let mut replies = (0..2000).map(|key| render(&client.call(&["SET", &key.to_string(), &value]).unwrap()));
    assert!(replies.find(|reply| reply != "OK").unwrap().starts_with("-OOM"));
    assert!(number(&node, "used_memory_data") > 64 * MB);
    assert_eq!(client.run("DEL 1 2 3 4 5"), "5");
    assert_unharmed(&node);
}

#[test]
fn the_parts_add_up_to_the_resident_size() {
    let node = Node::start("--appendonly yes --auto-aof-rewrite-percentage 0 --repl-backlog-size 8mb");
    fill(&mut node.client(), "k", 40);
    let info = node.run("INFO memory");
    let fields = || info.lines().filter_map(|line| line.split_once(':'));
    let field = |wanted| fields().find(|(name, _)| *name == wanted).unwrap().1.parse::<usize>().unwrap();
    let parts = fields().filter(|(name, _)| name.starts_with("mem_part_")).map(|(name, _)| field(name));
    assert!(parts.sum::<usize>().abs_diff(field("used_memory_rss")) < 3 * MB, "{info}");
    assert!(field("mem_part_data").abs_diff(42 * MB) < 3 * MB, "{info}");
    assert!(field("mem_part_write_log").abs_diff(8 * MB) < MB, "{info}");
    assert!(field("mem_part_copies") < 3 * MB, "{info}");

    let machine = fs::read_to_string("/proc/meminfo").unwrap();
    let kilobytes: usize = machine.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert_eq!(field("total_system_memory"), kilobytes * 1024);
}

#[test]
fn the_kernel_makes_no_huge_pages_unasked() {
    let node = Node::start("--disable-thp yes");
    fill(&mut node.client(), "k", 20);
    let has_huge_pages = || {
        let summary = fs::read_to_string(format!("/proc/{}/smaps_rollup", node.pid())).unwrap();
        !summary.lines().any(|line| line.starts_with("AnonHugePages:") && line.ends_with(" 0 kB"))
    };
    assert!(!slotwise_testkit::happens_within(std::time::Duration::from_millis(1500), has_huge_pages));
    assert!(fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap().contains("THP_enabled:\t0"));
}
