"""Fixtures that end every process which a test starts."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from drivers import Driver
from nodes import Cluster, Node

CLUSTER_SETTINGS = {
    "cluster-enabled": "yes",
    "cluster-node-timeout": "4000",
    "repl-diskless-sync-delay": "0",
}


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_node(tmp_path: Path, cleanup: ExitStack) -> Callable[[dict[str, str]], Node]:
    def start(settings: dict[str, str]) -> Node:
        node = Node(tmp_path, settings)
        cleanup.callback(node.kill)
        return node

    return start


@pytest.fixture
def start_driver(cleanup: ExitStack) -> Callable[[str, list[str], list[str]], Driver]:
    def start(name: str, arguments: list[str], tags: list[str]) -> Driver:
        driver = Driver(name, arguments, tags)
        cleanup.callback(driver.stop)
        return driver

    return start


@pytest.fixture
def cluster(start_node: Callable[[dict[str, str]], Node]) -> Cluster:
    return Cluster([start_node(CLUSTER_SETTINGS) for _ in range(6)])
