// Finding a message by its key.

import { call, queuePath } from "./api.js";
import { action, showError } from "./dialogs.js";
import { badge, byId, element } from "./dom.js";
import { suggest } from "./send.js";

const [dialog, form] = [byId("lookup"), byId("lookup-form")];

function stateBadge({ state, reason, at }) {
  const tone = { consumed: "good", delivered: "", queued: "warn" }[state] ?? "bad";
  return badge(state + (reason ? ` (${reason})` : "") + (at ? ` at ${at}` : ""), tone);
}

function foundItem(found) {
  const line = (standing, ...texts) => element("p", {}, stateBadge(standing), ...[...texts, standing.blocked].filter(Boolean).map((text) => element("bdi", {}, text)));
  return element("li", {}, line(found, `from ${found.from}`, found.id), ...(found.destinations ?? []).map((copy) => line(copy, copy.address)));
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
  const path = form.elements.isTopic.checked ? `publish/keys/${key}?${new URLSearchParams({ topic: to })}` : `${queuePath(to)}/keys/${key}`;
  const found = await call("GET", path);
  byId("found").append(...[found, ...(found.others ?? [])].map(foundItem));
});

form.elements.address.oninput = () => suggest(form.elements.address);
byId("open-lookup").onclick = () => openLookup();
