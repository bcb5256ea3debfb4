"""Nodes on loopback, alone and as a cluster."""

import os
import random
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
PATIENCE_SECONDS = 60
# Above the ports of the Rust tests and below those that the kernel gives out, also with the bus port's offset.
PORTS = range(17200, 20000)
BUS_PORT_OFFSET = 10000


def wait_for(what: str, condition: Callable[[], object]) -> None:
    """Waits until the condition holds. A node that is not up yet counts as a no."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except redis.ConnectionError:
            pass
        time.sleep(0.05)
    raise TimeoutError(f"gave up waiting for {what}")


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
        return True


def free_port() -> int:
    return next(port for port in random.sample(PORTS, 100) if is_free(port) and is_free(port + BUS_PORT_OFFSET))


class Node:
    """A node with its data and its log in a directory of its own."""

    def __init__(self, parent: Path, settings: dict[str, str]) -> None:
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self.directory = parent / str(self.port)
        self.directory.mkdir()
        self.settings = {"port": str(self.port), "bind": HOST, "save": "", **settings}
        self.client = redis.Redis(HOST, self.port, decode_responses=True, protocol=2, retry=Retry(NoBackoff(), 0))
        self.start()

    def start(self) -> None:
        options = [word for name, value in self.settings.items() for word in (f"--{name}", value)]
        with (self.directory / "log").open("a") as log:
            command = [os.environ["SLOTWISE_NODE"], *options]
            self.process = subprocess.Popen(command, cwd=self.directory, stdout=log, stderr=log)
        try:
            wait_for(f"{self.address} to start", self.answers)
        except TimeoutError:
            self.kill()
            raise

    def answers(self) -> bool:
        assert self.process.poll() is None, (self.directory / "log").read_text()[-2000:]
        return bool(self.client.ping())

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def call(self, *words: str | int) -> Any:  # noqa: ANN401
        return self.client.execute_command(*words)  # type: ignore[no-untyped-call]

    @property
    def id(self) -> str:
        return str(self.call("CLUSTER", "MYID"))

    def replication(self) -> dict[str, Any]:
        return dict(self.call("INFO", "replication"))

    def is_primary(self) -> bool:
        return bool(self.replication()["role"] == "master")


class Cluster:
    """Shards of a primary and a follower, formed and resharded by `redis-cli` as an administrator would."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.administer("create", *(node.address for node in nodes), "--cluster-replicas", "1")
        self.settle()

    def administer(self, *words: str) -> None:
        command = ["redis-cli", "--cluster", *words, "--cluster-yes"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_SECONDS, check=False)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr

    def settle(self) -> None:
        """Waits until all nodes agree on the slots, and every follower is in step."""

        def is_settled() -> bool:
            views = [sorted(node.call("CLUSTER", "SLOTS")) for node in self.nodes]
            # An entry is a range of slots, its primary and its follower.
            return (
                all(view == views[0] and all(len(entry) == 4 for entry in view) for view in views)
                and all("cluster_state:ok" in node.call("CLUSTER", "INFO") for node in self.nodes)
                and all(node.replication().get("master_link_status", "up") == "up" for node in self.nodes)
            )

        wait_for("the cluster to settle", is_settled)

    def primaries(self) -> list[Node]:
        return [node for node in self.nodes if node.is_primary()]

    def follower_of(self, primary: Node) -> Node:
        return next(node for node in self.nodes if node.replication().get("master_port") == primary.port)

    def move_slots(self, source: Node, target: Node, count: int) -> None:
        ends = ("--cluster-from", source.id, "--cluster-to", target.id)
        self.administer("reshard", source.address, *ends, "--cluster-slots", str(count))
