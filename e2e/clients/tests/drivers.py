"""Keeps client libraries writing, and remembers what they were promised.

A driver is a small program around one library, with the library's own routing and retries. It gets a node's address as
its argument, or `-sentinel` and the addresses of Sentinels that know the master name `mymaster`. For each line
`KEY BOARD NUMBER` on its input it sets the key to the number, adds the key to the sorted set `BOARD`, reads the key
back with a script, and prints `ok VALUE` or `error CAUSE`.
"""

import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nodes import wait_for
from redis.client import Pipeline
from redis.cluster import ClusterPipeline
from redis.crc import key_slot

SOURCES = Path(__file__).parent.parent
BUILT = Path(os.environ["SLOTWISE_CLIENTS_BUILD"])
JAVA = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{BUILT}/java:{BUILT}/java/*"]
COMMANDS = {
    "bullmq": ["node", f"{SOURCES}/javascript/queue.js"],
    "go-redis": [f"{BUILT}/go-driver"],
    "ioredis": ["node", f"{SOURCES}/javascript/driver.js"],
    "jedis": [*JAVA, "JedisDriver"],
    "lettuce": [*JAVA, "LettuceDriver"],
    "redis-py": [sys.executable, f"{SOURCES}/python/driver.py"],
    "redis-rs": [f"{BUILT}/rust/debug/redis-rs-driver"],
    "redisson": [*JAVA, "RedissonDriver"],
    "rueidis": [f"{BUILT}/rueidis-driver"],
}
PAUSE_SECONDS = 0.005
MAX_ROUNDS = 200_000


def hash_tags(slots: Iterable[int]) -> list[str]:
    """A hash tag for each of these slots."""
    by_slot = {key_slot(b"%d" % number): f"{{{number}}}" for number in range(200_000)}
    return [by_slot[slot] for slot in slots]


@dataclass(frozen=True)
class Write:
    key: str
    board: str
    number: int


def missing_writes(pipeline: Pipeline | ClusterPipeline, writes: list[Write]) -> list[Write]:
    """Reads the writes back, and returns those whose value or score is absent or wrong."""
    for write in writes:
        pipeline.get(write.key)
        pipeline.zscore(write.board, write.key)
    found = pipeline.execute()
    pairs = zip(writes, found[::2], found[1::2], strict=True)
    return [write for write, value, score in pairs if (value, score) != (str(write.number), write.number)]


class Driver:
    """Feeds a driver from a thread, with keys that take the hash tags in turn."""

    def __init__(self, name: str, arguments: list[str], tags: list[str]) -> None:
        self.name = name
        self.tags = tags
        self.acknowledged: list[Write] = []
        self.errors: list[str] = []
        self.misread: list[Write] = []
        self.number = 0
        self.streak = 0
        self.stopping = threading.Event()
        pipe = subprocess.PIPE
        self.process = subprocess.Popen([*COMMANDS[name], *arguments], stdin=pipe, stdout=pipe, text=True, bufsize=1)
        self.thread = threading.Thread(target=self.feed, daemon=True)
        self.thread.start()

    def writes(self) -> Iterator[Write]:
        for number, tag in zip(range(MAX_ROUNDS), itertools.cycle(self.tags), strict=False):
            yield Write(f"{tag}{self.name}:{number}", f"{tag}{self.name}", number)

    def feed(self) -> None:
        assert self.process.stdin and self.process.stdout
        for write in self.writes():
            self.number = write.number
            self.process.stdin.write(f"{write.key} {write.board} {write.number}\n")
            verdict, _, text = self.process.stdout.readline().strip().partition(" ")
            if verdict == "ok":
                self.acknowledged.append(write)
                self.streak += 1
                if text != str(write.number):
                    self.misread.append(write)
            elif verdict == "error":
                self.errors.append(f"{write.key}: {text}")
                self.streak = 0
            if not verdict or self.stopping.wait(PAUSE_SECONDS):
                return

    def wait_until_working(self) -> None:
        """Waits until, from now on, one write to every hash tag has gone through without an error between."""
        goal = len(self.acknowledged) + len(self.tags) + 1

        def is_working() -> bool:
            assert self.process.poll() is None, f"{self.name} exited"
            return len(self.acknowledged) >= goal and self.streak > len(self.tags)

        try:
            wait_for(f"{self.name} to write everywhere", is_working)
        except TimeoutError as timeout:
            raise AssertionError(f"{timeout}; its last errors: {self.errors[-3:]}") from None

    def stop(self) -> None:
        self.stopping.set()
        self.process.kill()
        self.process.wait()
        self.thread.join()
