// Sends an order from the shop, and consumes it at hq. It needs Node 18 or later, and no packages.
import { randomUUID } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";

const shop = process.env.SHOP_URL ?? "http://127.0.0.1:7420";
const hq = process.env.HQ_URL ?? "http://127.0.0.1:7430";

// Repeats a request for a minute while the node is away or busy. So give every send, and every receive, a key.
async function ask(url, method, path, { key, body } = {}) {
  const headers = {};
  if (key) headers["Idempotency-Key"] = key;
  if (process.env.ONCEQ_TOKEN) headers.Authorization = `Bearer ${process.env.ONCEQ_TOKEN}`;
  for (const end = Date.now() + 60_000; ; await pause(250)) {
    let problem;
    try {
      const answer = await fetch(`${url}/v1/${path}`, { method, headers, body, signal: AbortSignal.timeout(90_000) });
      if (answer.ok) return await answer.json();
      problem = await answer.json();
    } catch (error) {
      problem = { retry: true, detail: error.cause?.message ?? error.message };
    }
    if (!problem.retry || Date.now() > end) throw new Error(`${url}: ${problem.detail}`);
  }
}

const order = { key: process.argv[2] ?? "order-20", body: "2 apples" };
const { id } = await ask(shop, "POST", "queues/orders@hq/messages", order);

const { messages } = await ask(hq, "POST", "queues/orders/receive?max=10&wait=30s", { key: randomUUID() });
for (const message of messages) {
  console.log(message.from, "wants", message.body);
  // Ack after the work, so that a crash before this line loses nothing.
  await ask(hq, "POST", "queues/orders/ack", { body: JSON.stringify({ leases: [message.lease] }) });
}

console.log((await ask(shop, "GET", `messages/${id}?until=consumed`)).state);
