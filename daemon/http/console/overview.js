// The page itself: what is stuck, the totals, the peers and the queues.

import { List, badge, byId, element, prose, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { pageLink } from "./pages.js";
import { stateBadge } from "./peer.js";
import { chart, latest, pastOf, record, total } from "./rates.js";

const number = (extra = "") => element("td", { className: `number ${extra}` });
const link = (address) => pageLink("queue", address);
// The node's words end in a command, for what the queue's page does here.
const COMMAND = /; `onceq (dead list|queue resume) .*/;
const fill = (cells, texts) => cells.forEach((cell, nth) => setText(cell, texts[nth]));

function troubleRow({ where }) {
  // Only an address has no space in it.
  const place = where.startsWith("peer ") ? pageLink("peer", where.slice("peer ".length), where) : where.includes(" ") ? element("strong", {}, where) : link(where);
  const [reason, time] = [element("span"), element("span", { className: "quiet" })];
  const update = ({ why, seconds }) => {
    const deed = { "dead list": "See why, and mend", "queue resume": "Open it to resume" }[why.match(COMMAND)?.[1]];
    setChildren(reason, [...prose(why.replace(COMMAND, ". ")), deed && pageLink("queue", where, deed)]);
    setText(time, seconds === null ? "" : `for ${format.age(seconds)}`);
  };
  return { element: element("li", {}, place, reason, time), update };
}

function peerRow({ name }) {
  const [state, cells] = [element("td"), [element("td", { className: "wide" }), number("wide"), number("wide"), number(), number()]];
  const update = (peer) => {
    const tunnel = peer.transport === "websocket" && badge("websocket", "wide");
    setChildren(state, [stateBadge(peer), " ", tunnel, peer.cloned && badge("cloned", "bad")]);
    const roundTrip = peer.rtt_seconds === null ? "–" : format.roundTrip(peer.rtt_seconds);
    const held = peer.reported ? format.count(peer.reported.backlog) : "–";
    fill(cells, [peer.reported?.version ?? "–", format.age(peer.state_seconds), roundTrip, format.count(peer.backlog), held]);
  };
  return { element: element("tr", {}, element("th", { scope: "row" }, pageLink("peer", name)), state, ...cells), update };
}

function queueRow({ address }) {
  const [name, cells, trend] = [link(address), [number(), number(), number("wide"), number("wide")], chart("in", "out")];
  const head = element("th", { scope: "row" }, name);
  const update = (queue) => {
    const { paused, webhook } = queue.settings;
    const badges = [
      address.includes("@") && badge("outbox", "wide"),
      webhook && badge("webhook"),
      paused ? badge("paused", "warn") : queue.blocked && badge(webhook ? "failing" : "blocked", "warn"),
      queue.kept > 0 && badge(`${format.count(queue.kept)} kept`),
      queue.dead > 0 && badge(`${format.count(queue.dead)} dead`, "bad"),
    ];
    while (name.nextSibling) name.nextSibling.remove();
    head.append(...badges.filter(Boolean));
    const { entering, leaving } = pastOf(queue);
    const oldest = queue.depth ? format.age(queue.oldest_age_seconds) : "–";
    fill(cells, [format.count(queue.depth), oldest, format.rate(latest(entering)), format.rate(latest(leaving))]);
    trend.draw(entering, leaving);
  };
  return { element: element("tr", {}, head, ...cells, element("td", { className: "trend" }, trend.element)), update };
}

const lists = {
  stuck: new List("stuck", (trouble) => trouble.key, troubleRow, 6),
  peers: new List("peers", (peer) => peer.name, peerRow, 8),
  queues: new List("queues", (queue) => queue.address, queueRow),
};

const tiles = Object.entries({ queued: "queued", outgoing: "outgoing", entering: "in", leaving: "out" }).map(([name, id]) => {
  const [figure, trend] = [byId(`total-${id}`), chart("")];
  figure.after(trend.element);
  return { name, figure, trend };
});

// Greater comes first, and equals go by name.
const WEIGHTS = {
  name: () => 0,
  depth: (queue) => queue.depth,
  age: (queue) => queue.oldest_age_seconds,
  rate: (queue) => latest(pastOf(queue).entering) + latest(pastOf(queue).leaving),
};

// A few queues or linked peers in trouble must not be hidden behind many peers that are down.
function sortTroubles({ stuck, peers }) {
  const down = new Set(peers.filter(({ state }) => state !== "up").map(({ name }) => `peer ${name}`));
  const kindOf = ({ where }) => (where === "this node" ? 0 : down.has(where) ? 3 : where.startsWith("peer ") ? 2 : 1);
  stuck.sort((one, other) => kindOf(one) - kindOf(other) || format.naturally(one.where, other.where));
}

let status;

function showTable(name, items, nameOf, placeOf, weigh, whenNone) {
  const [filter, stuck] = [byId("filter").value.trim().toLowerCase(), new Set(status.stuck.map(({ where }) => where))];
  const found = items.filter((item) => nameOf(item).includes(filter));
  const ranked = found.map((item) => ({ item, isStuck: stuck.has(placeOf(item)), weight: weigh(item) }));
  ranked.sort((one, other) => other.isStuck - one.isStuck || other.weight - one.weight || format.naturally(nameOf(one.item), nameOf(other.item)));
  lists[name].show(ranked.map(({ item }) => item));
  byId(`${name}-table`).hidden = !found.length;
  setText(byId(`${name}-count`), (filter ? `${format.count(found.length)} of ` : "") + format.count(items.length));
  setText(byId(`${name}-empty`), found.length ? "" : items.length ? "None matches the filter." : whenNone);
}

function showTables() {
  const [nameOf, addressOf] = [(peer) => peer.name, (queue) => queue.address];
  showTable("peers", status.peers, nameOf, (peer) => `peer ${peer.name}`, WEIGHTS.name, "None yet. Invite one to link it to this node.");
  const inState = (state) => status.peers.filter((peer) => peer.state === state).length;
  const states = [["up", "good"], ["stalled", "warn"], ["down", "bad"]].filter(([state]) => inState(state));
  setChildren(byId("peers-states"), states.map(([state, tone]) => badge(`${format.count(inState(state))} ${state}`, tone)));
  const weigh = WEIGHTS[byId("order").value];
  showTable("queues", status.queues, addressOf, addressOf, weigh, "None yet. A queue comes into being with its first send or receive.");
}

export function showOverview(latestStatus) {
  const { node, stuck } = (status = latestStatus);
  const isStandby = node.role === "standby";
  sortTroubles(status);
  document.title = `${stuck.length ? `(${stuck.length}) ` : ""}${node.name}${isStandby ? " (standby)" : ""} · onceq`;
  setText(byId("node-name"), node.name);
  const facts = [node.failover && node.role, `onceq ${node.version}`, `up ${format.age(node.uptime_seconds)}`, !isStandby && `${format.size(node.store_bytes)} on disk`];
  setText(byId("node-facts"), facts.filter(Boolean).join(" · "));

  byId("stuck").classList.toggle("some", stuck.length > 0);
  setText(byId("stuck-title"), stuck.length ? `${format.counted(stuck.length, "thing")} to look at` : "Nothing is stuck");
  // The troubles of one place come together.
  let nth = 0;
  lists.stuck.show(stuck.map((trouble, at) => ({ ...trouble, key: `${trouble.where}/${(nth = trouble.where === stuck[at - 1]?.where ? nth + 1 : 0)}` })));

  // It has no queues, so after a takeover all that they ever had would seem to have just entered.
  if (isStandby) return;
  const sums = record(status);
  for (const { name, figure, trend } of tiles) {
    setText(figure, name === "entering" || name === "leaving" ? format.rate(latest(total[name])) : format.count(sums[name]));
    trend.draw(total[name]);
  }
  showTables();
}

byId("filter").oninput = byId("order").onchange = () => {
  [lists.peers, lists.queues].forEach((list) => list.rewind());
  showTables();
};

document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.ctrlKey && !event.metaKey && !event.target.closest("input, dialog")) {
    event.preventDefault();
    byId("filter").focus();
  }
});
