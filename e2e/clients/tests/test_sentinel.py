"""Sentinel clients with their default settings follow the failovers of a cluster with one shard."""

from collections.abc import Callable

from conftest import CLUSTER_SETTINGS
from drivers import Driver, Write, missing_writes
from nodes import HOST, Node, free_port, wait_for

LIBRARIES = ["bullmq", "go-redis", "ioredis", "lettuce", "redis-py", "redisson", "rueidis"]
# These ask for the primary only when they connect, and send again what a closed connection left unanswered.
SEAMLESS = ["bullmq", "ioredis", "lettuce"]

StartNode = Callable[[dict[str, str]], Node]
StartDriver = Callable[[str, list[str], list[str]], Driver]


def start_shard(start_node: StartNode, followers: int) -> list[Node]:
    """Returns a primary that owns every slot, and then its followers."""
    nodes = [start_node({**CLUSTER_SETTINGS, "sentinel-port": str(free_port())}) for _ in range(1 + followers)]
    primary = nodes[0]
    primary.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    for follower in nodes[1:]:
        follower.call("CLUSTER", "MEET", HOST, primary.port)
    wait_for("the nodes to meet", lambda: all("cluster_state:ok" in node.call("CLUSTER", "INFO") for node in nodes))
    for follower in nodes[1:]:
        follower.call("CLUSTER", "REPLICATE", primary.id)
    await_followers(primary, nodes)
    return nodes


def await_followers(primary: Node, nodes: list[Node]) -> None:
    """Waits until every node knows the whole shard, and the followers have all that the primary has now."""
    offset = primary.replication()["master_repl_offset"]

    def knows_the_shard(node: Node) -> bool:
        # An entry is the two ends of a range of slots, its primary and its followers.
        ports = [member[1] for entry in node.call("CLUSTER", "SLOTS") for member in entry[2:]]
        return len(ports) == len(nodes) and ports[0] == primary.port

    def has_caught_up(follower: Node) -> bool:
        state = follower.replication()
        is_linked = state.get("master_port") == primary.port and state["master_link_status"] == "up"
        return bool(is_linked and state["slave_repl_offset"] >= offset)

    wait_for("the nodes to agree on their roles", lambda: all(map(knows_the_shard, nodes)))
    wait_for("the followers to catch up", lambda: all(has_caught_up(node) for node in nodes if node is not primary))


def start_clients(start_driver: StartDriver, names: list[str], nodes: list[Node]) -> list[Driver]:
    arguments = ["-sentinel", *(f"{HOST}:{node.settings['sentinel-port']}" for node in nodes)]
    # With no hash tag, the keys of one round are in different slots.
    return [start_driver(name, arguments, ["a", "b"]) for name in names]


def errors_once_all_work(drivers: list[Driver]) -> dict[str, list[str]]:
    for driver in drivers:
        driver.wait_until_working()
    return {driver.name: driver.errors.copy() for driver in drivers if driver.errors}


def acknowledged(drivers: list[Driver]) -> list[Write]:
    return [write for driver in drivers for write in driver.acknowledged]


def lost_writes(primary: Node, writes: list[Write]) -> list[Write]:
    with primary.client.pipeline(transaction=False) as pipeline:
        return missing_writes(pipeline, writes)


def test_sentinel_clients_follow_a_handover_and_an_election(start_node: StartNode, start_driver: StartDriver) -> None:
    first, second, third = nodes = start_shard(start_node, followers=2)
    drivers = start_clients(start_driver, LIBRARIES, nodes)
    assert errors_once_all_work(drivers) == {}

    second.call("CLUSTER", "FAILOVER")
    wait_for("the handover", second.is_primary)
    await_followers(second, nodes)
    errors = errors_once_all_work(drivers)
    print(f"errors in the handover: {errors}")
    assert {name: errors[name] for name in SEAMLESS if name in errors} == {}
    assert lost_writes(second, acknowledged(drivers)) == []
    assert [write for driver in drivers for write in driver.misread] == []

    # Replication is asynchronous, so the crash may take the writes that are acknowledged after this line.
    promised = acknowledged(drivers)
    await_followers(second, nodes)
    second.kill()
    wait_for("the followers to elect a primary", lambda: first.is_primary() or third.is_primary())
    errors_once_all_work(drivers)
    promised += [driver.acknowledged[-1] for driver in drivers]
    assert lost_writes(first if first.is_primary() else third, promised) == []


def test_sentinel_clients_follow_a_takeover(start_node: StartNode, start_driver: StartDriver) -> None:
    primary, follower = nodes = start_shard(start_node, followers=1)
    drivers = start_clients(start_driver, ["go-redis", "ioredis", "redis-py", "rueidis"], nodes)
    assert errors_once_all_work(drivers) == {}

    promised = acknowledged(drivers)
    await_followers(primary, nodes)
    # One node of two is no majority, so this is the operator's command.
    primary.kill()
    follower.call("CLUSTER", "FAILOVER", "TAKEOVER")
    errors_once_all_work(drivers)
    promised += [driver.acknowledged[-1] for driver in drivers]
    assert lost_writes(follower, promised) == []
