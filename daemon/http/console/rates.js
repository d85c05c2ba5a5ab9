// The recent past of each queue and link, as this page has seen it, and its small charts.

const SAMPLES = 40;

class Past {
  entering = [];
  leaving = [];
  queued = [];
  outgoing = [];

  add(values) {
    for (const [name, value] of Object.entries(values)) {
      if (this[name].push(value) > SAMPLES) this[name].shift();
    }
  }
}

export const total = new Past();
let byAddress = new Map();
let byPeer = new Map();
let lastTime;

export const pastOf = (queue) => byAddress.get(queue.address).past;
export const trafficOf = (peer) => byPeer.get(peer.name).past;

// Over the last few samples, since a single one jumps about.
export function latest(values) {
  const last = values.slice(-3);
  return last.reduce((sum, value) => sum + value, 0) / Math.max(last.length, 1);
}

// In bytes a second. A new link counts from zero.
function recordTraffic(peers, seconds) {
  const before = byPeer;
  byPeer = new Map();
  for (const peer of peers) {
    const { past = new Past(), last } = before.get(peer.name) ?? {};
    const perSecond = (count) => Math.max(0, peer[count] - last[count]) / seconds;
    if (last) past.add({ entering: perSecond("bytes_received"), leaving: perSecond("bytes_sent") });
    byPeer.set(peer.name, { past, last: peer });
  }
}

export function record({ queues, peers }) {
  const [before, time] = [byAddress, performance.now() / 1000];
  const sums = { entering: 0, leaving: 0, queued: 0, outgoing: 0 };
  byAddress = new Map();
  for (const { address, entered, depth } of queues) {
    const now = { entered, left: entered - depth, past: before.get(address)?.past ?? new Past() };
    byAddress.set(address, now);
    sums[address.includes("@") ? "outgoing" : "queued"] += depth;
    if (lastTime === undefined) continue;
    // A queue that has been deleted and made again counts from zero.
    const perSecond = (count) => Math.max(0, now[count] - (before.get(address)?.[count] ?? 0)) / (time - lastTime);
    const [entering, leaving] = [perSecond("entered"), perSecond("left")];
    now.past.add({ entering, leaving });
    sums.entering += entering;
    sums.leaving += leaving;
  }
  if (lastTime !== undefined) total.add(sums);
  recordTraffic(peers, time - lastTime);
  lastTime = time;
  return sums;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

// Has a line for each class name. Its figures stand beside it, so it is hidden from screen readers.
export function chart(...names) {
  const lines = names.map((name) => shape("g", { class: name }, shape("path", { class: "area" }), shape("path", { class: "line" })));
  const frame = { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true };
  const draw = (...series) => {
    const most = Math.max(1, ...series.flat());
    series.forEach((values, nth) => {
      // The readings so far take the whole width. Until there is a line to draw, the axis stands alone.
      const shown = values.length > 1 && values.some(Boolean) ? values : [];
      const point = (value, at) => `${((100 * at) / (shown.length - 1)).toFixed(1)},${(96 - (86 * value) / most).toFixed(1)}`;
      const path = shown.map((value, at) => (at ? "L" : "M") + point(value, at)).join("");
      lines[nth].firstChild.setAttribute("d", path && `${path}V96H0Z`);
      lines[nth].lastChild.setAttribute("d", path);
    });
  };
  return { element: shape("svg", frame, shape("path", { class: "axis", d: "M0,96H100" }), ...lines), draw };
}
