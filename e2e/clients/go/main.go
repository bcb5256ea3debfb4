// The go-redis driver. tests/drivers.py describes what a driver does.
//
// With -ring it spreads keys over standalone nodes by consistent hashing, and with -sentinel it asks Sentinels.
package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/redis/go-redis/v9"

	"slotwise.dev/e2e/clients/driver"
)

var read = redis.NewScript("return redis.call('GET', KEYS[1])")

func connect(addresses []string, ring, sentinel bool) redis.Cmdable {
	if sentinel {
		return redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "mymaster", SentinelAddrs: addresses})
	}
	if !ring {
		return redis.NewClusterClient(&redis.ClusterOptions{Addrs: addresses})
	}
	shards := map[string]string{}
	for number, address := range addresses {
		shards[fmt.Sprint("shard", number)] = address
	}
	return redis.NewRing(&redis.RingOptions{Addrs: shards})
}

func round(ctx context.Context, client redis.Cmdable, key, board string, number int) (string, error) {
	_, err := client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.Set(ctx, key, number, 0)
		pipe.ZAdd(ctx, board, redis.Z{Score: float64(number), Member: key})
		return nil
	})
	if err != nil {
		return "", err
	}
	return read.Run(ctx, client, []string{key}).Text()
}

func main() {
	ring := flag.Bool("ring", false, "the addresses are standalone nodes")
	sentinel := flag.Bool("sentinel", false, "the addresses are Sentinels")
	flag.Parse()
	client := connect(flag.Args(), *ring, *sentinel)
	driver.Serve(func(key, board string, number int) (string, error) {
		return round(context.Background(), client, key, board, number)
	})
}
