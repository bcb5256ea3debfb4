"""Five cluster clients write without a break while slots move and primaries change."""

from collections.abc import Callable

from drivers import COMMANDS, Driver, hash_tags
from nodes import HOST, Cluster, wait_for
from redis.cluster import RedisCluster

# `redis-cli` moves a node's lowest slots first, so the clients write to each slot that moves, and to every shard.
MOVED_SLOTS = 40
SLOTS = [*range(MOVED_SLOTS), *range(1000, 16384, 1000)]


def lost_writes(cluster: Cluster, driver: Driver) -> list[str]:
    writes = driver.acknowledged
    with RedisCluster(HOST, cluster.nodes[0].port, decode_responses=True) as client, client.pipeline() as pipeline:
        for write in writes:
            pipeline.get(write.key)
            pipeline.zscore(write.board, write.key)
        found = pipeline.execute()
    pairs = zip(writes, found[::2], found[1::2], strict=True)
    return [write.key for write, value, score in pairs if (value, score) != (str(write.number), write.number)]


def test_clients_lose_nothing_through_a_reshard_and_failovers(
    cluster: Cluster, start_driver: Callable[[str, list[str], list[str]], Driver]
) -> None:
    first, second, _ = cluster.primaries()
    tags = hash_tags(SLOTS)
    drivers = [start_driver(name, [first.address], tags) for name in COMMANDS]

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
    first.kill()
    wait_for("the failover after a crash", follower.is_primary)
    errors_once_all_work()
    first.start()
    cluster.settle()
    errors_once_all_work()

    for driver in drivers:
        driver.stop()
        print(f"{driver.name}: {len(driver.acknowledged)} rounds, {len(driver.errors)} errors after the crash")
    for driver in drivers:
        assert driver.wrong_reads == []
        assert lost_writes(cluster, driver) == []
