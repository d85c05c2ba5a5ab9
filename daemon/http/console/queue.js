// One queue or outbox: its figures, its messages and dead letters, and what can be done to it.

import { call, queuePath } from "./api.js";
import { action, confirm, setEnabled, showError } from "./dialogs.js";
import { badge, byId, element, prose, setChildren, setFacts, setText } from "./dom.js";
import * as format from "./format.js";
import { openLookup } from "./lookup.js";
import { addPage } from "./pages.js";
import { openSend } from "./send.js";
import { fillSettings } from "./settings.js";

const PAGE = 20;
const BODY_CHARACTERS = 2000;
const TABS = ["messages", "dead", "settings"];
const dialog = byId("queue");

let queues = [];
// What the dialog shows. It is replaced whenever that changes, so a late answer can tell that it is late.
let view;

const current = () => queues.find((queue) => queue.address === view.address);

export function updateQueue(latest) {
  queues = latest;
  if (dialog.open) showFacts(current());
}

addPage("queue", (address) => {
  view = { address };
  setText(byId("queue-title"), address);
  setText(byId("queue-done"), "");
  showError(dialog, "");
  showFacts(current());
  turnTo(current()?.dead > 0 ? "dead" : "messages");
});

function showFacts(queue) {
  setChildren(byId("queue-blocked"), queue ? (queue.blocked ? prose(queue.blocked) : []) : ["There is no such queue."]);
  setEnabled(byId("queue-pause"), Boolean(queue));
  setEnabled(byId("queue-redrive"), queue?.dead > 0);
  setEnabled(byId("queue-purge"), queue?.[view.tab === "dead" ? "dead" : "depth"] > 0);
  byId("queue-purge").hidden = view.tab === "settings";
  if (!queue) return setFacts(byId("queue-facts"), {});
  const { paused } = queue.settings;
  const isOutbox = queue.address.includes("@");
  setFacts(byId("queue-facts"), {
    Depth: format.count(queue.depth),
    Kept: queue.kept ? format.count(queue.kept) : null,
    Consumers: isOutbox ? null : format.count(queue.consumers),
    Leased: isOutbox ? null : format.count(queue.leased),
    Delayed: isOutbox ? null : format.count(queue.delayed),
    Size: format.size(queue.bytes),
    Oldest: queue.depth ? format.age(queue.oldest_age_seconds) : "–",
  });
  setText(byId("queue-pause"), paused ? "Resume" : "Pause");
  setText(byId("queue-purge"), view.tab === "dead" ? "Purge dead letters" : "Purge messages");
  setText(byId("tab-messages"), `Messages (${format.count(queue.depth)})`);
  setText(byId("tab-dead"), `Dead letters (${format.count(queue.dead)})`);
}

function messageItem(message) {
  const { id, from, topic, sent_at, reason, error, key, group, content_type, content_encoding, headers = {}, body, body_base64 } = message;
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
  const [why, shown] = [error && element("pre", { className: "why" }, error), text !== "" && element("pre", {}, text.slice(0, BODY_CHARACTERS))];
  return element("li", {}, head, shown, why, view.tab === "dead" && mendingButtons(message));
}

async function turnTo(tab, after) {
  const asked = (view = { address: view.address, tab, after });
  for (const name of TABS) byId(`tab-${name}`).setAttribute("aria-pressed", name === tab);
  showFacts(current());
  byId("queue-messages").replaceChildren();
  byId("queue-next").hidden = true;
  setText(byId("queue-empty"), "");
  byId("settings-form").hidden = tab !== "settings" || !current();
  if (!current()) return;
  if (tab === "settings") return fillSettings(current());
  try {
    const page = await call("GET", `${queuePath(asked.address)}/${tab}?${new URLSearchParams({ max: PAGE, ...(after && { after }) })}`);
    if (view !== asked) return;
    if (after && !page.messages.length) return turnTo(tab);
    byId("queue-messages").append(...page.messages.map(messageItem));
    setText(byId("queue-empty"), page.messages.length ? "" : "There are none.");
    Object.assign(byId("queue-next"), { hidden: !page.next, onclick: () => (byId(`tab-${tab}`).focus(), turnTo(tab, page.next)) });
  } catch (error) {
    if (view === asked) showError(dialog, error.message);
  }
}

// `work` gives what to say when it is done, or nothing if it was called off.
const change = (work) =>
  action(async () => {
    const queue = current();
    setText(byId("queue-done"), "");
    const done = await work(queue, queuePath(queue.address));
    const changed = done && (await call("GET", queuePath(queue.address)));
    if (!done || view.address !== queue.address) return;
    queues = queues.map((other) => (other.address === queue.address ? changed : other));
    setText(byId("queue-done"), done);
    if (byId("queue-messages").contains(document.activeElement)) byId("tab-dead").focus();
    turnTo(view.tab, view.after);
  });

function mendingButtons({ id }) {
  const request = { body: { ids: [id] }, patient: true };
  const redrive = change(async (_, path) => {
    const { redriven, not_found } = await call("POST", `${path}/dead/redrive`, request);
    if (!redriven && !not_found) throw new Error("It stays, being corrupt or finding no room in its queue.");
    return redriven ? `Redrove ${id}.` : "It was gone already.";
  });
  const purge = change(async (_, path) => {
    if (!(await confirm("Purge this dead letter?", `This removes ${id}. It cannot be undone.`, "Purge"))) return "";
    return (await call("DELETE", `${path}/dead`, request)).purged ? `Purged ${id}.` : "It was gone already.";
  });
  const buttons = [element("button", { onclick: redrive }, "Redrive this"), element("button", { className: "danger", onclick: purge }, "Purge this")];
  return element("div", { className: "buttons" }, ...buttons);
}

byId("queue-pause").onclick = change(async ({ settings: { paused } }, path) => {
  await call("PATCH", path, { body: { paused: !paused } });
  return paused ? "Resumed." : "Paused.";
});

byId("queue-redrive").onclick = change(async (_, path) => {
  const { redriven, left } = await call("POST", `${path}/dead/redrive`, { patient: true });
  return `Redrove ${format.counted(redriven, "dead letter")}.${left ? ` ${format.count(left)} stay, being corrupt or finding no room.` : ""}`;
});

byId("queue-purge").onclick = change(async (queue, path) => {
  const { tab } = view;
  const [number, noun] = tab === "dead" ? [queue.dead, "dead letter"] : [queue.depth, "message"];
  const text = `This removes its ${format.counted(number, noun)}, and any that come before you answer. It cannot be undone.`;
  if (!(await confirm(`Purge ${queue.address}?`, text, "Purge"))) return "";
  const { purged } = await call("DELETE", `${path}/${tab}`, { patient: true });
  return `Purged ${format.counted(purged, noun)}.`;
});

for (const tab of TABS) byId(`tab-${tab}`).onclick = () => turnTo(tab);
byId("queue-lookup").onclick = () => openLookup(view.address);
byId("queue-send").onclick = () => openSend(view.address);
byId("send").addEventListener("close", () => dialog.open && view.tab !== "settings" && turnTo(view.tab));
byId("lookup").addEventListener("close", () => dialog.open && view.tab !== "settings" && turnTo(view.tab, view.after));
