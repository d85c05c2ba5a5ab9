// Sending a message, and following its receipt.

import { call, queuePath } from "./api.js";
import { action, showError } from "./dialogs.js";
import { badge, byId, element, setChildren } from "./dom.js";

const STEPS = ["queued", "delivered", "consumed"];
const RECEIPTS = 5;
const SUGGESTIONS = 20;
const DESTINATIONS = 8;
// Long polls would soon take up the few connections that a browser allows.
const ASK_EVERY_MS = 500;
const [dialog, form] = [byId("send"), byId("send-form")];

let addresses = [];
// The key stays until the message is stored or changed, so pressing Send again after a lost answer adds nothing.
let ownKey, lastFields;

export const suggestAddresses = (queues) => (addresses = queues.map((queue) => queue.address));

export function openSend(address) {
  if (address) {
    form.elements.address.value = address;
    form.elements.isTopic.checked = false;
  }
  suggest(form.elements.address);
  showError(dialog, "");
  dialog.showModal();
  if (address) form.elements.body.focus();
}

export function suggest(field) {
  const typed = field.value.trim().toLowerCase();
  const found = addresses.filter((address) => address.includes(typed) && address !== typed).slice(0, SUGGESTIONS);
  setChildren(byId("addresses"), found.map((value) => element("option", { value })));
}

function steps({ state, reason }, reached) {
  const hasFailed = !STEPS.includes(state);
  const names = hasFailed ? [...STEPS.slice(0, reached + 1), state] : STEPS;
  return names.map((name, nth) => {
    const className = nth <= reached ? "done" : hasFailed ? "failed" : "";
    const step = element("li", { className }, name === state && reason ? `${name}: ${reason}` : name);
    if (name === state) step.setAttribute("aria-current", "step");
    return step;
  });
}

// Where it waits and why, or how each of its destinations stands. Those that lag come first.
function details({ at, blocked, destinations = [] }) {
  const ranked = destinations.toSorted((one, other) => STEPS.indexOf(one.state) - STEPS.indexOf(other.state));
  const describe = (copy) => [`${copy.address}: ${copy.state}`, copy.reason && `(${copy.reason})`, copy.at && `at ${copy.at}`].filter(Boolean).join(" ");
  const rest = ranked.length - DESTINATIONS;
  const parts = [at && `at ${at}`, blocked, ...ranked.slice(0, DESTINATIONS).map(describe), rest > 0 && `and ${rest} more`];
  return parts.filter(Boolean).map((part) => element("span", {}, part));
}

async function follow(address, { id, duplicate }) {
  const [list, note] = [element("ol", { className: "steps" }), element("p", { className: "quiet" })];
  const head = element("p", {}, element("strong", {}, address), element("span", { className: "quiet" }, id), duplicate && badge("sent before"));
  const item = element("li", {}, head, list, note);
  byId("receipts").prepend(item);
  byId("receipts").children[RECEIPTS]?.remove();
  let reached = 0;
  setChildren(list, steps({ state: "queued" }, reached));
  while (item.isConnected) {
    try {
      if (dialog.open && !document.hidden) {
        const receipt = await call("GET", `messages/${encodeURIComponent(id)}`);
        reached = Math.max(reached, STEPS.indexOf(receipt.state));
        setChildren(list, steps(receipt, reached));
        setChildren(note, details(receipt));
        const hasEnded = ({ state, reason }) => reason || !["queued", "delivered"].includes(state);
        if ((receipt.destinations ?? [receipt]).every(hasEnded)) return;
      }
    } catch (error) {
      setChildren(note, [error.message]);
      if (error.code === "not_found") return;
    }
    await new Promise((resolve) => setTimeout(resolve, ASK_EVERY_MS));
  }
}

form.oninput = () => suggest(form.elements.address);

form.onsubmit = action(async () => {
  const { address, body, isTopic, ...options } = Object.fromEntries(new FormData(form));
  const fields = JSON.stringify([address, body, isTopic, options]);
  if (fields !== lastFields) ownKey = `console-${crypto.getRandomValues(new BigUint64Array(2)).join("-")}`;
  lastFields = fields;
  const message = { body, key: ownKey, ...Object.fromEntries(Object.entries(options).filter(([, value]) => value)) };
  const path = isTopic ? `publish/batch?${new URLSearchParams({ topic: address.trim() })}` : `${queuePath(address.trim())}/batch`;
  const { messages } = await call("POST", path, { body: { messages: [message] } });
  lastFields = undefined;
  follow(address.trim(), messages[0]);
});

byId("open-send").onclick = () => openSend();
