// The form for a queue's settings. It sends only the fields that have been changed.

import { call, queuePath } from "./api.js";
import { action } from "./dialogs.js";
import { byId, setText } from "./dom.js";

const form = byId("settings-form");
const fields = [...form.elements].filter((field) => field.name);

let [address, before] = [];

export function fillSettings(queue) {
  address = queue.address;
  for (const field of fields) {
    field.value = field.name === "webhook_secret" ? "" : (queue.settings[field.name] ?? "none");
    field.closest("label").hidden = field.dataset.for === (address.includes("@") ? "queue" : "outbox");
  }
  before = fields.map((field) => field.value);
}

form.onsubmit = action(async () => {
  const changed = fields.filter((field, nth) => field.value.trim() !== before[nth]);
  setText(byId("queue-done"), "");
  const body = Object.fromEntries(changed.map((field) => [field.name, field.value.trim() || null]));
  const queue = await call("PATCH", queuePath(address), { body });
  if (queue.address !== address) return;
  fillSettings(queue);
  setText(byId("queue-done"), changed.length ? "Saved." : "Nothing was changed.");
});
