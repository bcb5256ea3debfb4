//! `cluster-adopting`.

use slotwise_testkit::{Program, wait_until};

use super::harness::*;

#[test]
fn the_bus_is_open_to_redis_only_while_it_is_being_adopted() {
    let options = "--cluster-secret s3cret --cluster-adopting yes";
    let nodes = form(vec![ours(options), start(Program::Redis, ""), ours(options)], 1);
    let mut client = nodes[0].client();
    client.run("HSET hash field value");
    assert!(
        client.run("HEXPIRE hash 100 FIELDS 1 field").starts_with("-ERR HEXPIRE is refused while cluster-adopting")
    );
    let in_script = client.run("EVAL \"return redis.call('HSETEX', 'hash', 'EX', 9, 'FIELDS', 1, 'a', 'b')\" 0");
    assert!(in_script.starts_with("-ERR HSETEX is refused"), "{in_script}");

    let (old, other) = (id(&nodes[1]), id(&nodes[2]));
    client.ok("CONFIG SET cluster-adopting no");
    wait_until("no link with Redis is left", || !client.run("CLUSTER LINKS").contains(&old));
    assert!(client.run("CLUSTER LINKS").contains(&other));
    assert_eq!(client.run("HEXPIRE hash 100 FIELDS 1 field"), "[1]");
}
