"""Five cluster clients write without a break while slots move and primaries change."""

from collections.abc import Callable

from drivers import Driver, Write, hash_tags, missing_writes
from nodes import HOST, Cluster, Node, wait_for
from redis.cluster import RedisCluster

LIBRARIES = ["go-redis", "ioredis", "jedis", "redis-py", "redis-rs"]
# `redis-cli` moves a node's lowest slots first, so the clients write to each slot that moves, and to every shard.
MOVED_SLOTS = 40
SLOTS = [*range(MOVED_SLOTS), *range(1000, 16384, 1000)]


def lost_writes(cluster: Cluster, driver: Driver) -> list[Write]:
    with RedisCluster(HOST, cluster.nodes[0].port, decode_responses=True) as client, client.pipeline() as pipeline:
        return missing_writes(pipeline, driver.acknowledged)


def crash(primary: Node, follower: Node, drivers: list[Driver]) -> list[range]:
    """Kills a primary while clients write, and returns the numbers of each driver's writes that may go with it.

    Replication is asynchronous, so those are the ones made since the follower was last seen to have caught up.
    """
    firsts = [driver.number for driver in drivers]
    offset = primary.replication()["master_repl_offset"]
    wait_for("the follower to catch up", lambda: follower.replication()["slave_repl_offset"] >= offset)
    primary.kill()
    return [range(first, driver.number + 1) for first, driver in zip(firsts, drivers, strict=True)]


def test_clients_lose_nothing_through_a_reshard_and_failovers(
    cluster: Cluster, start_driver: Callable[[str, list[str], list[str]], Driver]
) -> None:
    first, second, _ = cluster.primaries()
    tags = hash_tags(SLOTS)
    drivers = [start_driver(name, [first.address], tags) for name in LIBRARIES]

    def errors_once_all_work() -> dict[str, list[str]]:
        for driver in drivers:
            driver.wait_until_working()
        return {driver.name: driver.errors for driver in drivers if driver.errors}

    assert errors_once_all_work() == {}

    cluster.move_slots(first, second, MOVED_SLOTS)
    assert second.call("CLUSTER", "COUNTKEYSINSLOT", MOVED_SLOTS - 1) > 0
    assert errors_once_all_work() == {}, "a reshard"

    cluster.settle()
    follower = cluster.follower_of(second)
    follower.call("CLUSTER", "FAILOVER")
    wait_for("the planned failover", follower.is_primary)
    assert errors_once_all_work() == {}, "a planned failover"

    # This is the only node whose address the clients were given. They may report errors until it is replaced.
    cluster.settle()
    follower = cluster.follower_of(first)
    at_risk = crash(first, follower, drivers)
    wait_for("the failover after a crash", follower.is_primary)
    errors_once_all_work()
    first.start()
    cluster.settle()
    errors_once_all_work()

    for driver in drivers:
        driver.stop()
    for driver, numbers in zip(drivers, at_risk, strict=True):
        lost = {*lost_writes(cluster, driver), *driver.misread}
        print(f"{driver.name}: {len(driver.acknowledged)} acknowledged, {len(driver.errors)} errors, {len(lost)} lost")
        assert [write for write in lost if write.number not in numbers] == []
