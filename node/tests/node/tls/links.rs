//! TLS between nodes: replication, the bus and moving keys.

use slotwise_testkit::{Authority, Issued, Node, Program, wait_until};

use super::TlsNode;
use crate::cluster::harness::{await_primary, id, key_in, line_about, lines, settle};

pub const CLUSTER: &str = "--cluster-enabled yes --cluster-node-timeout 20000 --repl-diskless-sync-delay 0 \
    --tls-cluster yes --tls-replication yes";

pub fn cluster_node(program: Program, issued: &Issued, options: &str) -> TlsNode {
    TlsNode::start(program, issued, &format!("{CLUSTER} {options}"))
}

fn meet(from: &TlsNode, to: &TlsNode) {
    from.node.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", to.port.number));
}

/// The first two share the slots, and the others follow the first.
pub fn form(all: &[TlsNode]) {
    let nodes: Vec<&Node> = all.iter().map(|it| &it.node).collect();
    for (epoch, node) in (1..).zip(&nodes) {
        node.client().ok(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
    }
    nodes[0].client().ok("CLUSTER ADDSLOTSRANGE 0 8191");
    nodes[1].client().ok("CLUSTER ADDSLOTSRANGE 8192 16383");
    all[1..].iter().for_each(|other| meet(&all[0], other));
    settle(nodes.iter().copied());
    nodes[2..].iter().for_each(|follower| follower.client().ok(&format!("CLUSTER REPLICATE {}", id(nodes[0]))));
    settle(nodes.iter().copied());
    let knows_all_ports = |node: &&Node| lines(node).iter().all(|line| nodes.iter().any(|it| it.port() == line.port));
    wait_until("the plain ports are known", || nodes.iter().all(knows_all_ports));
}

#[test]
fn replication_runs_both_ways_with_redis() {
    let issued = Authority::generate().issue();
    let options = "--tls-replication yes --repl-diskless-sync-delay 0";
    for programs in [[Program::Slotwise, Program::Redis], [Program::Redis, Program::Slotwise]] {
        let [primary, follower] = programs.map(|program| TlsNode::start(program, &issued, options));
        let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(3_000_000).collect();
        primary.node.client().ok(&format!("SET synced {noise}"));
        follower.node.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
        wait_until("it has synced", || follower.node.run("STRLEN synced") == "3000000");
        primary.node.client().ok(&format!("SET streamed {noise}"));
        wait_until("it has the stream", || follower.node.run("GET streamed") == noise);
        let listed = primary.node.client().info("slave0").unwrap();
        assert!(listed.contains(&format!("port={},", follower.port.number)), "{listed}");
    }
}

#[test]
fn a_follower_shows_its_client_certificate_and_refuses_a_primary_of_another_authority() {
    let (servers, callers) = (Authority::generate(), Authority::generate());
    let (caller, options) = (callers.issue(), "--tls-replication yes --repl-diskless-sync-delay 0");
    let primary = TlsNode::start(Program::Slotwise, &Issued { authority: callers.pem(), ..servers.issue() }, options);
    let follower = TlsNode::start(Program::Slotwise, &Issued { authority: callers.pem(), ..servers.issue() }, options);
    primary.node.client().ok("SET a 1");
    follower.write("caller.crt", &caller.certificate);
    follower.write("caller.key", &caller.key);
    follower.node.client().ok("CONFIG SET tls-client-cert-file caller.crt tls-client-key-file caller.key");
    follower.node.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port.number));
    wait_until("it says why", || follower.node.log().contains("handshake fails: invalid peer certificate"));
    assert_eq!(follower.node.run("GET a"), "nil");
    follower.write("ca.crt", &servers.pem());
    wait_until("it has synced", || follower.node.run("GET a") == "1");
}

#[test]
fn a_cluster_with_redis_sends_each_client_to_the_port_of_its_kind() {
    let issued = Authority::generate().issue();
    let mut all = [Program::Slotwise, Program::Redis, Program::Slotwise].map(|it| cluster_node(it, &issued, ""));
    form(&all);
    let [ours, redis, follower] = &all;
    for (asked, owner, slot) in [(ours, redis, 9000), (redis, ours, 5), (follower, redis, 9000)] {
        let (get, mut over_tls) = (format!("GET {}", key_in(slot)), asked.client(&issued));
        assert_eq!(over_tls.run(&get), format!("-MOVED {slot} 127.0.0.1:{}", owner.port.number));
        assert_eq!(asked.node.run(&get), format!("-MOVED {slot} {}", owner.node.address()));
        assert!(over_tls.run("CLUSTER SLOTS").contains(&format!("127.0.0.1, {},", owner.port.number)));
        assert!(asked.node.run("CLUSTER SLOTS").contains(&format!("127.0.0.1, {},", owner.node.port())));
        assert!(over_tls.run("CLUSTER NODES").contains(&format!(":{}@", owner.port.number)));
    }
    let both = format!("port, {}, tls-port, {},", redis.node.port(), redis.port.number);
    assert!(ours.node.run("CLUSTER SHARDS").contains(&both));

    // `redis-cli` moves keys with MIGRATE, here in each direction.
    let key = key_in(0);
    assert_eq!(redis.redis_cli(&format!("-c SET {key} moved")), "OK");
    let mut blocked = ours.client(&issued);
    blocked.send(&format!("BLPOP {} 0", key_in(1))).unwrap();
    wait_until("it waits", || ours.node.client().info("blocked_clients").unwrap() == "1");
    for (from, to) in [(ours, redis), (redis, ours)] {
        let ends = format!("--cluster-from {} --cluster-to {}", id(&from.node), id(&to.node));
        let command = format!("--cluster reshard 127.0.0.1:{} {ends} --cluster-slots 2", from.port.number);
        let report = ours.redis_cli(&format!("{command} --cluster-yes"));
        assert_eq!(to.node.run(&format!("GET {key}")), "moved", "{report}");
        settle(all.iter().map(|it| &it.node));
    }
    assert_eq!(blocked.receive().unwrap(), format!("-MOVED 1 127.0.0.1:{}", redis.port.number));

    // Both ports of a peer outlive a restart, though the peer is not there to tell them.
    let (redis_id, plain, encrypted) = (id(&redis.node), redis.node.port(), redis.port.number);
    all[1].node.kill();
    all[2].node.terminate();
    all[2].node.launch();
    assert_eq!(line_about(&all[2].node, &redis_id).unwrap().port, plain);
    assert!(all[2].client(&issued).run("CLUSTER NODES").contains(&format!(":{encrypted}@")));
}

#[test]
fn a_cluster_hands_over_under_tls_with_a_secret_and_shuts_out_other_authorities() {
    let (authority, options) = (Authority::generate(), "--cluster-secret s --tls-auth-clients no");
    let mut all = [(); 3].map(|()| cluster_node(Program::Slotwise, &authority.issue(), options));
    form(&all);
    let foreign = Issued { authority: authority.pem(), ..Authority::generate().issue() };
    let stranger = cluster_node(Program::Slotwise, &foreign, options);
    meet(&stranger, &all[1]);
    wait_until("it is refused", || all[1].node.log().contains("not signed by the authority"));
    assert_eq!(lines(&all[1].node).len(), 3);

    all[0].node.client().ok(&format!("SET {} kept", key_in(0)));
    all[0].node.terminate();
    await_primary(&all[2].node);
    wait_until("the key is served", || all[2].node.run(&format!("GET {}", key_in(0))) == "kept");
}

#[test]
fn a_slot_moves_atomically_over_tls() {
    let (authority, key) = (Authority::generate(), key_in(9000));
    let all = [(); 3].map(|()| cluster_node(Program::Slotwise, &authority.issue(), ""));
    form(&all);
    let [target, source, follower] = all.each_ref().map(|it| &it.node);
    source.client().ok(&format!("SET {key} moved"));
    source.client().ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 9000 9000 NODE {}", id(target)));
    wait_until("the key is served", || target.run(&format!("GET {key}")) == "moved");
    wait_until("it is copied", || follower.run("CLUSTER COUNTKEYSINSLOT 9000") == "1");
}

#[test]
fn a_cluster_with_a_plain_bus_tells_tls_clients_the_announced_tls_port() {
    let issued = Authority::generate().issue();
    let options = ["--cluster-enabled yes", "--cluster-enabled yes --cluster-announce-tls-port 443"];
    let [asked, owner] = options.map(|options| TlsNode::start(Program::Slotwise, &issued, options));
    owner.node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    crate::cluster::harness::meet(&asked.node, &owner.node);
    wait_until("it is sent there", || asked.client(&issued).run("GET b") == "-MOVED 3300 127.0.0.1:443");
    assert_eq!(asked.node.run("GET b"), format!("-MOVED 3300 {}", owner.node.address()));
}
