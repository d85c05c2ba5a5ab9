// Making a ticket for a new peer.

import { call } from "./api.js";
import { action, confirm, showError } from "./dialogs.js";
import { byId, setText } from "./dom.js";

const [dialog, form] = [byId("invite"), byId("invite-form")];

form.onsubmit = action(async () => {
  const [name, ...lists] = ["peer", "queues", "forward"].map((field) => form.elements[field].value.trim().toLowerCase());
  const address = form.elements.address.value.trim();
  const { peers } = await call("GET", "peers");
  const warning = "It is a peer already. Whoever uses the ticket takes its place, and gets its backlog.";
  if (peers.some((peer) => peer.name === name) && !(await confirm(`Replace ${name}?`, warning, "Make the ticket"))) return;
  const [queues, forward] = lists.map((list) => (list ? list.split(",").map((pattern) => pattern.trim()).filter(Boolean) : undefined));
  const made = await call("POST", "invites", { body: { name, address: address || undefined, queues, forward } });
  if (!dialog.open) return;
  setText(byId("ticket-help"), `Run this on ${name}. It works once; pass it as you would a password.`);
  setText(byId("ticket-facts"), `It is good until ${new Date(made.expires_at).toLocaleString()}. ${name} will dial ${made.addresses.join(" or ")}.`);
  byId("ticket").hidden = false;
  byId("ticket-command").value = `onceq peer join ${made.ticket}`;
  byId("ticket-command").focus();
  byId("ticket-command").select();
});

dialog.onclose = () => {
  byId("ticket").hidden = true;
  byId("ticket-command").value = "";
  showError(dialog, "");
};

byId("open-invite").onclick = () => dialog.showModal();
