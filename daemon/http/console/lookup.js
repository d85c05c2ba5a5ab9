// Finding a message by its key, and redriving it if it is a dead letter here.

import { call, queuePath } from "./api.js";
import { action, showError } from "./dialogs.js";
import { badge, byId, element } from "./dom.js";
import { suggest } from "./send.js";

const [dialog, form] = [byId("lookup"), byId("lookup-form")];

function stateBadge({ state, reason, at }) {
  const tone = { consumed: "good", delivered: "", queued: "warn" }[state] ?? "bad";
  return badge(state + (reason ? ` (${reason})` : "") + (at ? ` at ${at}` : ""), tone);
}

function redriveButton({ id }, address) {
  const redrive = action(async () => {
    const { redriven, not_found } = await call("POST", `${queuePath(address)}/dead/redrive`, { body: { ids: [id] }, patient: true });
    if (not_found) throw new Error(`${address} has no such dead letter. It has been purged, or is on the node where it ended.`);
    if (!redriven) throw new Error("It stays, being corrupt or finding no room in its queue.");
    form.elements.key.focus();
    form.requestSubmit();
  });
  return element("div", { className: "buttons" }, element("button", { onclick: redrive }, "Redrive this"));
}

// `address` is given if it has dead letters.
function foundItem(found, address) {
  const mayBeHere = address && ["dead", "expired"].includes(found.state);
  const line = (standing, ...texts) => element("p", {}, stateBadge(standing), ...[...texts, standing.blocked].filter(Boolean).map((text) => element("bdi", {}, text)));
  return element("li", {}, line(found, `from ${found.from}`, found.id), ...(found.destinations ?? []).map((copy) => line(copy, copy.address)), mayBeHere && redriveButton(found, address));
}

export function openLookup(address) {
  if (address) form.elements.address.value = address;
  suggest(form.elements.address);
  byId("found").replaceChildren();
  showError(dialog, "");
  dialog.showModal();
  if (address) form.elements.key.focus();
}

form.onsubmit = action(async () => {
  const [to, key] = [form.elements.address.value.trim(), encodeURIComponent(form.elements.key.value)];
  byId("found").replaceChildren();
  const isTopic = form.elements.isTopic.checked;
  const path = isTopic ? `publish/keys/${key}?${new URLSearchParams({ topic: to })}` : `${queuePath(to)}/keys/${key}`;
  const found = await call("GET", path);
  // A fan-out is no queue, and a token may lack the right to look.
  const hasDead = !isTopic && (await call("GET", queuePath(to)).catch(() => ({}))).dead > 0;
  byId("found").append(...[found, ...(found.others ?? [])].map((one) => foundItem(one, hasDead ? to : null)));
});

form.elements.address.oninput = () => suggest(form.elements.address);
byId("open-lookup").onclick = () => openLookup();
