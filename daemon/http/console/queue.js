// One queue or outbox: its figures, its messages and dead letters, and what can be done to it.

import { call, queuePath } from "./api.js";
import { action, confirm, setEnabled, showError } from "./dialogs.js";
import { badge, byId, element, prose, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { openSend } from "./send.js";

const PAGE = 20;
const BODY_CHARACTERS = 2000;
const dialog = byId("queue");

let queues = [];
// What the dialog shows. It is replaced whenever that changes, so a late answer can tell that it is late.
let view;

const current = () => queues.find((queue) => queue.address === view.address);

export function updateQueue(latest) {
  queues = latest;
  if (dialog.open) showFacts(current());
}

export function openQueue(address) {
  view = { address };
  setText(byId("queue-title"), address);
  setText(byId("queue-done"), "");
  showError(dialog, "");
  showFacts(current());
  dialog.showModal();
  turnTo(current()?.dead > 0 ? "dead" : "messages");
}

function showFacts(queue) {
  setChildren(byId("queue-blocked"), queue ? (queue.blocked ? prose(queue.blocked) : []) : ["This queue is gone."]);
  setEnabled(byId("queue-pause"), Boolean(queue));
  setEnabled(byId("queue-redrive"), queue?.dead > 0);
  setEnabled(byId("queue-purge"), queue?.[view.tab === "dead" ? "dead" : "depth"] > 0);
  if (!queue) return;
  const { max_depth, max_bytes, max_attempts, ttl, webhook, paused } = queue.settings;
  const facts = {
    Depth: format.count(queue.depth),
    Kept: queue.kept ? format.count(queue.kept) : null,
    Leased: format.count(queue.leased),
    Delayed: format.count(queue.delayed),
    Size: format.size(queue.bytes),
    Oldest: queue.depth ? format.age(queue.oldest_age_seconds) : "–",
    "Max depth": max_depth && format.count(max_depth),
    "Max bytes": max_bytes && format.size(max_bytes),
    "Max attempts": max_attempts,
    Ttl: ttl,
    Webhook: webhook,
  };
  const fact = ([name, value]) =>
    value !== null && element("div", { className: name === "Webhook" ? "whole" : "" }, element("dt", {}, name), element("dd", {}, value));
  setChildren(byId("queue-facts"), Object.entries(facts).map(fact));
  setText(byId("queue-pause"), paused ? "Resume" : "Pause");
  setText(byId("queue-purge"), view.tab === "dead" ? "Purge dead letters" : "Purge messages");
  setText(byId("tab-messages"), `Messages (${format.count(queue.depth)})`);
  setText(byId("tab-dead"), `Dead letters (${format.count(queue.dead)})`);
}

function messageItem(message) {
  const { id, from, topic, sent_at, reason, key, group, content_type, content_encoding, headers = {}, body, body_base64 } = message;
  const named = [...Object.entries({ from, topic, key, group, type: content_type, encoding: content_encoding }), ...Object.entries(headers)];
  const facts = named.filter(([, value]) => value !== undefined).map(([name, value]) => `${name}: ${value}`);
  const text = body ?? body_base64 ?? "";
  const notes = [
    body_base64 !== undefined && "not text, so shown in base64",
    body === "" && "empty",
    text.length > BODY_CHARACTERS && `cut after ${format.count(BODY_CHARACTERS)} characters`,
  ];
  // Each part is isolated, so that no text can turn its neighbours round.
  const parts = [id, sent_at && new Date(sent_at).toLocaleString(), ...facts, ...notes].filter(Boolean).map((part) => element("bdi", {}, part));
  const head = element("p", { className: "quiet" }, reason && badge(reason, "bad"), ...parts);
  return element("li", {}, head, text !== "" && element("pre", {}, text.slice(0, BODY_CHARACTERS)));
}

async function turnTo(tab, after) {
  const asked = (view = { address: view.address, tab });
  for (const name of ["messages", "dead"]) byId(`tab-${name}`).setAttribute("aria-pressed", name === tab);
  showFacts(current());
  byId("queue-messages").replaceChildren();
  byId("queue-next").hidden = true;
  setText(byId("queue-empty"), "");
  try {
    const page = await call("GET", `${queuePath(asked.address)}/${tab}?${new URLSearchParams({ max: PAGE, ...(after && { after }) })}`);
    if (view !== asked) return;
    byId("queue-messages").append(...page.messages.map(messageItem));
    setText(byId("queue-empty"), page.messages.length ? "" : "There are none.");
    Object.assign(byId("queue-next"), { hidden: !page.next, onclick: () => (byId(`tab-${tab}`).focus(), turnTo(tab, page.next)) });
  } catch (error) {
    if (view === asked) showError(dialog, error.message);
  }
}

// `work` gives what to say when it is done, or nothing if it was called off.
function change(id, work) {
  byId(id).onclick = action(async () => {
    const queue = current();
    setText(byId("queue-done"), "");
    const done = await work(queue, queuePath(queue.address));
    const changed = done && (await call("GET", queuePath(queue.address)));
    if (!done || view.address !== queue.address) return;
    queues = queues.map((other) => (other.address === queue.address ? changed : other));
    setText(byId("queue-done"), done);
    turnTo(view.tab);
  });
}

change("queue-pause", async ({ settings: { paused } }, path) => {
  await call("PATCH", path, { body: { paused: !paused } });
  return paused ? "Resumed." : "Paused.";
});

change("queue-redrive", async (_, path) => {
  const { redriven, left } = await call("POST", `${path}/dead/redrive`, { patient: true });
  return `Redrove ${format.counted(redriven, "dead letter")}.${left ? ` ${format.count(left)} stay, being corrupt or finding no room.` : ""}`;
});

change("queue-purge", async (queue, path) => {
  const { tab } = view;
  const [number, noun] = tab === "dead" ? [queue.dead, "dead letter"] : [queue.depth, "message"];
  const text = `This removes its ${format.counted(number, noun)}, and any that come before you answer. It cannot be undone.`;
  if (!(await confirm(`Purge ${queue.address}?`, text, "Purge"))) return "";
  const { purged } = await call("DELETE", `${path}/${tab}`, { patient: true });
  return `Purged ${format.counted(purged, noun)}.`;
});

for (const tab of ["messages", "dead"]) byId(`tab-${tab}`).onclick = () => turnTo(tab);
byId("queue-send").onclick = () => openSend(view.address);
byId("send").addEventListener("close", () => dialog.open && turnTo(view.tab));
