//! New certificates with no restart.

use std::fs;
use std::os::unix::fs::symlink;

use slotwise_testkit::{Authority, Issued, Program, wait_until};

use super::TlsNode;
use super::links::{cluster_node, form};
use crate::cluster::harness::{key_in, settle};

#[test]
fn config_set_takes_good_files_at_once_and_changes_nothing_for_bad_ones() {
    let authority = Authority::generate();
    let (old, new) = (authority.issue(), authority.issue());
    let ours = TlsNode::start(Program::Slotwise, &old, "");
    let mut open = ours.client(&old);
    ours.write("new.crt", &new.certificate);
    ours.write("new.key", &new.key);

    let refusal = open.run("CONFIG SET maxclients 77 tls-cert-file new.crt");
    assert!(refusal.contains("'tls-cert-file'") && refusal.contains("the key is not the certificate's"), "{refusal}");
    assert_eq!(open.run("CONFIG GET tls-cert-file"), "[tls-cert-file, tls.crt]");
    assert_eq!(open.run("CONFIG GET maxclients"), "[maxclients, 10000]");
    assert!(ours.client(&old).has_seen(&old));

    assert_eq!(open.run("CONFIG SET tls-cert-file new.crt tls-key-file new.key"), "OK");
    assert!(ours.client(&old).has_seen(&new) && open.has_seen(&old));
}

/// Replaces all three files at once, as the kubelet does in a mounted Secret.
fn mount(node: &TlsNode, version: &str, issued: &Issued) {
    let path = |name: &str| node.node.dir().join(name);
    fs::create_dir(path(version)).unwrap();
    for (name, text) in [("tls.crt", &issued.certificate), ("tls.key", &issued.key), ("ca.crt", &issued.authority)] {
        node.write(&format!("{version}/{name}"), text);
    }
    let links = ["tls.crt", "tls.key", "ca.crt"].map(|name| (name, format!("..data/{name}")));
    for (name, target) in [("..data", version.to_owned())].into_iter().chain(links) {
        symlink(target, path("link")).unwrap();
        fs::rename(path("link"), path(name)).unwrap();
    }
}

#[test]
fn changed_files_are_taken_unasked_and_bad_ones_leave_the_old_in_force() {
    let authority = Authority::generate();
    let (old, new) = (authority.issue(), authority.issue());
    let ours = TlsNode::start(Program::Slotwise, &old, "");
    let status = || ours.node.client().info("tls_files_status").unwrap();

    mount(&ours, "bad", &authority.issue_expired());
    wait_until("it says why", || ours.node.log().contains("the certificate has expired"));
    assert!(status() == "err" && ours.client(&old).has_seen(&old));

    mount(&ours, "good", &new);
    wait_until("the new one is shown", || ours.client(&old).has_seen(&new));
    assert_eq!(status(), "ok");
    assert_eq!(ours.node.log().matches("stay in force").count(), 1);
}

#[test]
fn links_stay_up_through_a_change_of_authority_and_new_ones_use_it() {
    let (old, new) = (Authority::generate().issue(), Authority::generate().issue());
    let mut all = [(); 3].map(|()| cluster_node(Program::Slotwise, &old, ""));
    form(&all);
    let mut client = all[0].client(&old);
    let follower_link = || all[0].node.run("CLIENT LIST TYPE replica").split(" fd=").next().unwrap().to_owned();
    let before = follower_link();
    assert_eq!(client.run("PING"), "PONG");

    // For a while the first shares no authority with the others, so only links that were open can carry anything.
    all[0].install(&new);
    wait_until("the new authority counts", || all[0].serves(&new.authority, Some(&new)));
    assert!(!all[0].serves(&new.authority, Some(&old)));
    assert_eq!(client.run(&format!("SET {} 1", key_in(0))), "OK");
    assert_eq!(client.run("WAIT 1 0"), "1");
    let mut subscriber = all[1].node.client();
    subscriber.run("SUBSCRIBE news");
    client.run("PUBLISH news hello");
    assert_eq!(subscriber.receive(), "[message, news, hello]");
    assert_eq!(follower_link(), before);

    all[1..].iter().for_each(|node| node.install(&new));
    all[2].node.terminate();
    all[2].node.launch();
    settle(all.iter().map(|it| &it.node));
}
