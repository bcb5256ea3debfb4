// The ioredis driver, a cluster client or a Sentinel client.

import { Cluster, Redis } from "ioredis";
import { roundWith, sentinelOptions, serve } from "./rounds.js";

const [first, ...rest] = process.argv.slice(2);
const client = first === "-sentinel" ? new Redis(sentinelOptions(rest)) : new Cluster([`redis://${first}`]);
await serve(roundWith(client));
