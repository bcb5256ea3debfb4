"""The Sentinel clients of redis-py and go-redis follow the failovers of a cluster with one shard."""

from collections.abc import Callable

from conftest import CLUSTER_SETTINGS
from drivers import Driver
from nodes import HOST, Node, free_port, wait_for


def test_sentinel_clients_follow_a_handover_and_a_crash(
    start_node: Callable[[dict[str, str]], Node], start_driver: Callable[[str, list[str], list[str]], Driver]
) -> None:
    first, second = nodes = [start_node({**CLUSTER_SETTINGS, "sentinel-port": str(free_port())}) for _ in range(2)]
    first.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    second.call("CLUSTER", "MEET", HOST, first.port)
    wait_for("the nodes to meet", lambda: "cluster_state:ok" in second.call("CLUSTER", "INFO"))
    second.call("CLUSTER", "REPLICATE", first.id)

    def await_copy(follower: Node, primary: Node) -> None:
        offset = primary.replication()["master_repl_offset"]
        wait_for("the link", lambda: follower.replication().get("master_link_status") == "up")
        wait_for("the follower to catch up", lambda: follower.replication()["slave_repl_offset"] >= offset)

    def await_writes() -> None:
        for driver in drivers:
            driver.wait_until_working()

    await_copy(second, first)
    arguments = ["-sentinel", *(f"{HOST}:{node.settings['sentinel-port']}" for node in nodes)]
    # With no hash tag, the keys of one round are in different slots.
    drivers = [start_driver(name, arguments, ["a", "b"]) for name in ("redis-py", "go-redis")]
    await_writes()
    assert [driver.errors for driver in drivers] == [[], []]

    second.call("CLUSTER", "FAILOVER")
    wait_for("the handover", second.is_primary)
    await_writes()
    promised = [write for driver in drivers for write in driver.acknowledged]
    await_copy(first, second)

    # With one shard nobody can vote, so this is the operator's command.
    second.kill()
    first.call("CLUSTER", "FAILOVER", "TAKEOVER")
    await_writes()
    promised += [driver.acknowledged[-1] for driver in drivers]
    assert first.call("MGET", *(write.key for write in promised)) == [str(write.number) for write in promised]
