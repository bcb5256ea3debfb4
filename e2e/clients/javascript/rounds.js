// What the JavaScript drivers share. tests/drivers.py describes what a driver does.

import { createInterface } from "node:readline";

/** The options of an ioredis client that asks the Sentinels at these addresses. */
export function sentinelOptions(addresses) {
  const sentinels = addresses.map((address) => address.split(":")).map(([host, port]) => ({ host, port: +port }));
  return { sentinels, name: "mymaster" };
}

/** Returns a function that does one round with an ioredis client. */
export function roundWith(client) {
  client.on("error", (error) => console.error(error.message));
  client.defineCommand("read", { numberOfKeys: 1, lua: "return redis.call('GET', KEYS[1])" });
  return async ({ key, board, number }) => {
    await Promise.all([client.set(key, number), client.zadd(board, number, key)]);
    return client.read(key);
  };
}

/** Runs a round for each line of the input, and prints its outcome. */
export async function serve(round) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [key, board, number] = line.split(" ");
    try {
      console.log("ok", await round({ key, board, number }));
    } catch (error) {
      console.log("error", JSON.stringify(error.message));
    }
  }
  process.exit();
}
