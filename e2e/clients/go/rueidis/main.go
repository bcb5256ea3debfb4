// The rueidis driver, a Sentinel client. tests/drivers.py describes what a driver does.
package main

import (
	"context"
	"log"
	"os"
	"strconv"

	"github.com/redis/rueidis"

	"slotwise.dev/e2e/clients/driver"
)

var read = rueidis.NewLuaScript("return redis.call('GET', KEYS[1])")

func round(ctx context.Context, client rueidis.Client, key, board string, number int) (string, error) {
	set := client.B().Set().Key(key).Value(strconv.Itoa(number)).Build()
	add := client.B().Zadd().Key(board).ScoreMember().ScoreMember(float64(number), key).Build()
	for _, reply := range client.DoMulti(ctx, set, add) {
		if err := reply.Error(); err != nil {
			return "", err
		}
	}
	return read.Exec(ctx, client, []string{key}, nil).ToString()
}

func main() {
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: os.Args[2:],
		Sentinel:    rueidis.SentinelOption{MasterSet: "mymaster"},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	driver.Serve(func(key, board string, number int) (string, error) {
		return round(context.Background(), client, key, board, number)
	})
}
