"""The redis-py driver. `tests/drivers.py` describes what a driver does."""

import sys

from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

READ = "return redis.call('GET', KEYS[1])"


def main() -> None:
    client = RedisCluster.from_url(f"redis://{sys.argv[1]}", decode_responses=True)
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
