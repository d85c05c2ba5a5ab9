// Making tickets for new peers, and revoking them.

import { call } from "./api.js";
import { action, confirm, showError } from "./dialogs.js";
import { byId, element, setText } from "./dom.js";
import * as format from "./format.js";

const [dialog, form] = [byId("invite"), byId("invite-form")];

form.onsubmit = action(async () => {
  const [name, ...lists] = ["peer", "queues", "forward"].map((field) => form.elements[field].value.trim().toLowerCase());
  const address = form.elements.address.value.trim();
  const { peers } = await call("GET", "peers");
  const warning = "It is a peer already. Whoever uses the ticket takes its place, and gets its backlog.";
  if (peers.some((peer) => peer.name === name) && !(await confirm(`Replace ${name}?`, warning, "Make the ticket"))) return;
  const [queues, forward] = lists.map((list) => (list ? list.split(",").map((pattern) => pattern.trim()).filter(Boolean) : undefined));
  const [uses, ttl] = [name.includes("*") ? form.elements.uses.valueAsNumber : undefined, form.elements.ttl.value.trim() || undefined];
  const made = await call("POST", "invites", { body: { name, address: address || undefined, queues, forward, uses, ttl } });
  if (!dialog.open) return;
  setText(byId("ticket-help"), `Run this on ${uses > 1 ? `up to ${uses} nodes` : name}. Pass it as you would a password.`);
  setText(byId("ticket-facts"), `It is good until ${new Date(made.expires_at).toLocaleString()}. ${name} will dial ${made.addresses.join(" or ")}.`);
  byId("ticket").hidden = false;
  byId("ticket-command").value = `onceq peer join ${made.ticket}`;
  byId("ticket-command").focus();
  byId("ticket-command").select();
  await showTickets();
});

dialog.onclose = () => {
  byId("ticket").hidden = true;
  byId("ticket-command").value = "";
  showError(dialog, "");
};

function ticketItem({ name, uses_left, expires_in_seconds }) {
  const revoke = action(async () => {
    await call("DELETE", `invites/${encodeURIComponent(name)}`);
    await showTickets();
  });
  const facts = `${format.counted(uses_left, "use")} left, for ${format.age(expires_in_seconds)}`;
  return element("li", { className: "bar" }, element("strong", {}, name), element("span", { className: "quiet grow" }, facts), element("button", { className: "danger", onclick: revoke }, "Revoke"));
}

async function showTickets() {
  const { invites } = await call("GET", "invites");
  byId("tickets").hidden = !invites.length;
  byId("tickets-list").replaceChildren(...invites.map(ticketItem));
}

form.elements.peer.oninput = () => (form.elements.uses.closest("label").hidden = !form.elements.peer.value.includes("*"));

byId("open-invite").onclick = () => {
  dialog.showModal();
  showTickets().catch((error) => showError(dialog, error.message));
};
