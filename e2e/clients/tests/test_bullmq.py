"""BullMQ, a job queue that leans on Lua, streams and blocking commands, runs its jobs."""

import subprocess
from collections.abc import Callable

from drivers import SOURCES
from nodes import PATIENCE_SECONDS, Cluster, Node


def run_jobs(mode: str, node: Node) -> None:
    subprocess.run(["node", f"{SOURCES}/javascript/jobs.js", mode, node.address], check=True, timeout=PATIENCE_SECONDS)


def test_jobs_run_on_a_standalone_node(start_node: Callable[[dict[str, str]], Node]) -> None:
    run_jobs("standalone", start_node({}))


def test_jobs_run_on_a_cluster(cluster: Cluster) -> None:
    run_jobs("cluster", cluster.nodes[0])
    assert all(primary.call("DBSIZE") > 0 for primary in cluster.primaries())
