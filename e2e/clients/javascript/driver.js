// The ioredis driver. tests/drivers.py describes what a driver does.

import { createInterface } from "node:readline";
import { Cluster } from "ioredis";

const client = new Cluster([`redis://${process.argv[2]}`]);
client.on("error", (error) => console.error(error));
client.defineCommand("read", { numberOfKeys: 1, lua: "return redis.call('GET', KEYS[1])" });

for await (const line of createInterface({ input: process.stdin })) {
  const [key, board, number] = line.split(" ");
  try {
    await Promise.all([client.set(key, number), client.zadd(board, number, key)]);
    console.log("ok", await client.read(key));
  } catch (error) {
    console.log("error", JSON.stringify(error.message));
  }
}
client.disconnect();
