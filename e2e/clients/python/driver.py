"""The redis-py driver. `tests/drivers.py` describes what a driver does.

After `-sentinel`, the addresses are those of Sentinels.
"""

import sys

from redis import Redis
from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError
from redis.sentinel import Sentinel

READ = "return redis.call('GET', KEYS[1])"


def connect(arguments: list[str]) -> Redis | RedisCluster:
    if arguments[0] != "-sentinel":
        return RedisCluster.from_url(f"redis://{arguments[0]}", decode_responses=True)
    sentinels = [(host, int(port)) for host, port in (address.split(":") for address in arguments[1:])]
    client: Redis = Sentinel(sentinels).master_for("mymaster", decode_responses=True)
    return client


def main() -> None:
    client = connect(sys.argv[1:])
    read = client.register_script(READ)
    for line in sys.stdin:
        key, board, number = line.split()
        try:
            client.set(key, number)
            client.zadd(board, {key: int(number)})
            print("ok", read(keys=[key]), flush=True)
        except (RedisError, RedisClusterException) as error:
            print("error", repr(error), flush=True)


if __name__ == "__main__":
    main()
