// One peer: who it is, how its link is doing, what waits on either side, and its removal.

import { call } from "./api.js";
import { action, confirm, setEnabled, showError } from "./dialogs.js";
import { List, badge, byId, element, prose, setChildren, setFacts, setText } from "./dom.js";
import * as format from "./format.js";
import { addPage, pageLink } from "./pages.js";
import { chart, latest, trafficOf } from "./rates.js";

const dialog = byId("peer");
const trend = chart("in", "out");
byId("peer-traffic").append(trend.element);

let [status, name] = [];

const current = () => status.peers.find((peer) => peer.name === name);

export const stateBadge = ({ state }) => badge(state, { up: "good", stalled: "warn" }[state] ?? "bad");

function outboxRow({ address }) {
  const cells = [element("td", { className: "number" }), element("td", { className: "number" })];
  const update = ({ depth, entered }) => [depth, entered - depth].forEach((count, nth) => setText(cells[nth], format.count(count)));
  return { element: element("tr", {}, element("th", { scope: "row" }, pageLink("queue", address)), ...cells), update };
}

const outboxes = new List("outboxes", (outbox) => outbox.address, outboxRow, 8);

function show() {
  const peer = current();
  const own = status.queues.filter(({ address }) => address.endsWith(`@${name}`));
  outboxes.show(own);
  byId("outboxes-table").hidden = !own.length;
  setEnabled(byId("peer-remove"), Boolean(peer));
  const troubles = status.stuck.filter(({ where }) => where === `peer ${name}`).map(({ why }) => why);
  setChildren(byId("peer-trouble"), peer ? (troubles.length ? prose(troubles.join(" · ")) : []) : ["This node has no such peer."]);
  setChildren(byId("peer-state"), peer ? [stateBadge(peer), ` for ${format.age(peer.state_seconds)}`] : []);
  byId("peer-traffic").hidden = !peer || peer.bytes_sent === null;
  if (!peer) return ["peer-facts", "peer-identity"].forEach((id) => setFacts(byId(id), {}));

  const { reported } = peer;
  const { entering, leaving } = trafficOf(peer);
  const list = (patterns) => patterns && (patterns.join(", ") || "none");
  setFacts(byId("peer-facts"), {
    Version: reported?.version ?? "not known",
    Transport: peer.transport,
    "Round trip": peer.rtt_seconds === null ? null : format.roundTrip(peer.rtt_seconds),
    "Waiting here": format.count(peer.backlog),
    "Held there": reported && format.count(reported.backlog) + (reported.backlog ? `, for ${format.age(reported.oldest_age_seconds)}` : ""),
    "Rate limit": peer.max_rate && `${format.size(peer.max_rate)}/s`,
  });
  setFacts(byId("peer-identity"), {
    Key: peer.key,
    Address: peer.address ?? "none; it dials this node",
    "Heard from": peer.remote_address,
    "May send to": list(peer.queues),
    "May send on to": list(peer.forward),
    "May publish": list(peer.topics),
  });
  setText(byId("peer-in"), `Received ${format.size(peer.bytes_received)}, now ${format.size(latest(entering))}/s`);
  setText(byId("peer-out"), `Sent ${format.size(peer.bytes_sent)}, now ${format.size(latest(leaving))}/s`);
  trend.draw(entering, leaving);
}

export function updatePeer(latestStatus) {
  status = latestStatus;
  if (dialog.open) show();
}

addPage("peer", (wanted) => {
  name = wanted;
  setText(byId("peer-title"), name);
  showError(dialog, "");
  outboxes.rewind();
  show();
});

byId("peer-remove").onclick = action(async () => {
  const peer = current();
  const backlog = peer.backlog ? ` Its outboxes keep their ${format.counted(peer.backlog, "message")}.` : "";
  if (!(await confirm(`Remove ${peer.name}?`, `Its link is closed, and its key is no longer trusted.${backlog}`, "Remove"))) return;
  await call("DELETE", `peers/${encodeURIComponent(peer.name)}`);
  dialog.close();
});
