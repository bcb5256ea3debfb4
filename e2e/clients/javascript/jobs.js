// Runs BullMQ's kinds of jobs, and fails unless each does what BullMQ documents.
// Usage: node jobs.js standalone|cluster HOST:PORT

import assert from "node:assert/strict";
import { once } from "node:events";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { Cluster, Redis } from "ioredis";

const [mode, address] = process.argv.slice(2);
const url = `redis://${address}`;
const connection = mode === "cluster" ? new Cluster([url]) : new Redis(url, { maxRetriesPerRequest: null });
const range = (count) => Array.from({ length: count }, (_, number) => number);

/** Runs a scenario with a queue of its own. `work` starts a worker, and `result` waits for a job's. */
async function scenario(name, run) {
  // The braces keep a queue's keys in one slot, and put the queues in different ones.
  const options = { connection, prefix: `{${name}}` };
  const [queue, events] = [new Queue(name, options), new QueueEvents(name, options)];
  const opened = [queue, events];
  const open = (thing) => {
    opened.unshift(thing);
    return thing;
  };
  await events.waitUntilReady();
  await run({
    queue,
    flows: () => open(new FlowProducer(options)),
    work: (processor, more) => open(new Worker(name, processor, { ...options, ...more })),
    result: (job) => job.waitUntilFinished(events),
  });
  for (const thing of opened) await thing.close();
  console.log("ok", name);
}

await scenario("bulk", async ({ queue, work, result }) => {
  const runs = [];
  const square = async ({ data }) => {
    runs.push(data);
    return data * data;
  };
  range(2).forEach(() => work(square, { concurrency: 4 }));
  const jobs = await queue.addBulk(range(200).map((data) => ({ name: "square", data: data + 1 })));
  const results = [];
  for (const job of jobs) results.push(await result(job));
  assert.deepEqual(
    results,
    jobs.map(({ data }) => data * data),
  );
  assert.equal(runs.length, 200);
  assert.deepEqual(await queue.getJobCounts("completed", "active"), { completed: 200, active: 0 });
});

await scenario("priorities", async ({ queue, work, result }) => {
  const [jobs, order] = [[], []];
  for (const priority of [3, 1, 4, 2]) jobs.push(await queue.add("job", {}, { priority }));
  work(async (job) => order.push(job.opts.priority));
  await Promise.all(jobs.map(result));
  assert.deepEqual(order, [1, 2, 3, 4]);
});

await scenario("delays", async ({ queue, work, result }) => {
  work(async () => Date.now());
  const job = await queue.add("job", {}, { delay: 300 });
  assert.ok((await result(job)) >= job.timestamp + 300);
});

await scenario("retries", async ({ queue, work, result }) => {
  work(async (job) => {
    if (job.attemptsMade < 2) throw new Error("not yet");
    return job.attemptsMade;
  });
  const backoff = { type: "exponential", delay: 10 };
  assert.equal(await result(await queue.add("job", {}, { attempts: 3, backoff })), 2);
  await assert.rejects(result(await queue.add("job", {}, { attempts: 2, backoff })), /not yet/);
  assert.equal(await queue.getFailedCount(), 1);
});

await scenario("flows", async ({ queue, flows, work, result }) => {
  work(async (job) => Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value, job.data.own));
  const part = (own, children) => ({ name: "sum", queueName: queue.name, data: { own }, children });
  const { job } = await flows().add(part(1, [part(10), part(100, [part(1000)])]));
  assert.equal(await result(job), 1111);
});

await scenario("schedules", async ({ queue, work }) => {
  const worker = work(async () => {});
  await queue.upsertJobScheduler("tick", { every: 50 });
  for (const _ of range(3)) await once(worker, "completed");
  assert.ok(await queue.removeJobScheduler("tick"));
});

await scenario("stalls", async ({ queue, work, result }) => {
  const job = await queue.add("job", {});
  const timing = { lockDuration: 1000, stalledInterval: 100 };
  // This worker takes the job and never renews its lock, as if it had died.
  assert.equal((await work(null, timing).getNextJob("token")).id, job.id);
  work(async () => "rescued", { ...timing, lockDuration: 30000 });
  assert.equal(await result(job), "rescued");
});

connection.disconnect();
