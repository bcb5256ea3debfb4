// The BullMQ driver, a Sentinel client. Each round is a job, which is acknowledged once the worker has completed it.

import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { roundWith, sentinelOptions, serve } from "./rounds.js";

const connection = sentinelOptions(process.argv.slice(3));
const round = roundWith(new Redis(connection));
const queue = new Queue("rounds", { connection });
const worker = new Worker("rounds", (job) => round(job.data), { connection });

// A crash can lose a job or leave it stalled, so any error that BullMQ reports ends the wait for the current job.
// An error between two rounds fails the next one.
let current = null;
let unreported = null;

function fail(error) {
  if (current) {
    current.reject(error);
  } else {
    unreported = error;
  }
}

queue.on("error", fail);
worker.on("error", fail);
worker.on("failed", (_job, error) => fail(error));
worker.on("completed", (job, value) => {
  if (job.data.key === current?.key) {
    current.resolve(value);
  }
});

await serve(async (write) => {
  try {
    if (unreported) {
      throw unreported;
    }
    return await new Promise((resolve, reject) => {
      current = { key: write.key, resolve, reject };
      queue.add("round", write).catch(reject);
    });
  } finally {
    current = null;
    unreported = null;
  }
});
