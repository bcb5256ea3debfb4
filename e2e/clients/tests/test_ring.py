"""go-redis's Ring spreads keys over standalone nodes by consistent hashing."""

from collections.abc import Callable

from drivers import Driver, hash_tags
from nodes import Node


def test_a_ring_spreads_keys_and_outlives_a_node(
    start_node: Callable[[dict[str, str]], Node], start_driver: Callable[[str, list[str], list[str]], Driver]
) -> None:
    nodes = [start_node({}) for _ in range(3)]
    ring = start_driver("go-redis", ["-ring", *(node.address for node in nodes)], hash_tags(range(60)))
    ring.wait_until_working()
    assert ring.errors == []

    written = list(ring.acknowledged)
    held = [set(node.call("KEYS", "*")) for node in nodes]
    assert all(held)
    assert all(sum(write.key in keys for keys in held) == 1 for write in written)

    nodes.pop().kill()
    ring.wait_until_working()
    ring.stop()
    assert ring.misread == []
    for write in ring.acknowledged[-len(ring.tags) :]:
        assert str(write.number) in [node.call("GET", write.key) for node in nodes]
