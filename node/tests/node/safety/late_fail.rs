//! A FAIL message that was true when it was sent, and arrives after its subject has restarted and serves again.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use slotwise_cluster::codec::{PREFIX_LENGTH, decode, packet_length};
use slotwise_cluster::message::Kind;
use slotwise_protocol::BUS_PORT_OFFSET;

use super::*;

/// The connection to the node. The lock keeps packets whole.
type Outlet = Arc<Mutex<TcpStream>>;
type HeldPackets = Mutex<Vec<(Outlet, Vec<u8>)>>;

/// Stands before a node's bus port. It holds FAIL messages back, and passes all others on.
struct BusRelay {
    port: u16,
    held: Arc<HeldPackets>,
}

impl BusRelay {
    fn to(node: &Node) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), held: Arc::default() };
        let held = Arc::downgrade(&relay.held);
        let bus_port = node.port() + BUS_PORT_OFFSET;
        thread::spawn(move || {
            for peer in listener.incoming().flatten().take_while(|_| held.strong_count() > 0) {
                let Ok(node) = TcpStream::connect(("127.0.0.1", bus_port)) else { continue };
                let mut from_node = node.try_clone().unwrap();
                let mut to_peer = peer.try_clone().unwrap();
                thread::spawn(move || {
                    _ = io::copy(&mut from_node, &mut to_peer);
                    _ = to_peer.shutdown(Shutdown::Both);
                });
                let held = held.clone();
                thread::spawn(move || {
                    let outlet = Arc::new(Mutex::new(node));
                    _ = carry(peer, &outlet, &held);
                    _ = outlet.lock().unwrap().shutdown(Shutdown::Both);
                });
            }
        });
        relay
    }

    fn holds_a_message(&self) -> bool {
        !self.held.lock().unwrap().is_empty()
    }

    fn release(&self) {
        for (outlet, packet) in self.held.lock().unwrap().drain(..) {
            outlet.lock().unwrap().write_all(&packet).unwrap();
        }
    }
}

impl Drop for BusRelay {
    fn drop(&mut self) {
        // The listening thread ends at the first connection that finds the list gone.
        self.held = Arc::default();
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Carries packets until the connection or the relay is gone.
fn carry(mut peer: TcpStream, outlet: &Outlet, held: &Weak<HeldPackets>) -> io::Result<()> {
    loop {
        let mut prefix = [0; PREFIX_LENGTH];
        peer.read_exact(&mut prefix)?;
        let mut packet = prefix.to_vec();
        packet.resize(packet_length(&prefix).unwrap(), 0);
        peer.read_exact(&mut packet[PREFIX_LENGTH..])?;
        let message = decode(&packet.clone().into()).unwrap();
        if message.is_some_and(|message| message.body.kind() == Kind::Fail) {
            let Some(held) = held.upgrade() else { return Ok(()) };
            held.lock().unwrap().push((outlet.clone(), packet));
        } else {
            outlet.lock().unwrap().write_all(&packet)?;
        }
    }
}

#[test]
fn a_fail_message_about_an_earlier_run_of_the_primary_starts_no_election() {
    let mut shard = Shard::synced(3, 1, AOF);
    let relay = BusRelay::to(&shard.follower);
    shard.follower.client().ok(&format!("CONFIG SET cluster-announce-bus-port {}", relay.port));
    let bus_address = format!(":{}@{}", shard.follower.port(), relay.port);
    wait_until("all use the relay", || shard.nodes().all(|node| node.run("CLUSTER NODES").contains(&bus_address)));
    settle(shard.nodes());

    // The follower sleeps through the crash, so it has no reason of its own to stand for election.
    shard.follower.freeze();
    shard.primary.kill();
    wait_until("a FAIL message is on its way", || relay.holds_a_message());
    shard.primary.launch();
    shard.follower.thaw();
    shard.await_complete_follower();
    fill(&shard.primary, 1..2);
    thread::sleep(Duration::from_millis(1500));

    // The primary is slow for a moment, far below the node timeout, so no pong of its own refutes the message.
    shard.primary.freeze();
    relay.release();
    wait_until("the message has arrived", || {
        cluster_info(&shard.follower, "cluster_stats_messages_fail_received").parse().is_ok_and(|count: u64| count > 0)
    });
    let is_elected = happens_within(WATCH, || is_primary(&shard.follower));
    shard.primary.thaw();
    assert!(!is_elected, "the follower has replaced a primary that serves");
    shard.expect_keys_after_healing(2);
    assert!(is_primary(&shard.primary));
}
