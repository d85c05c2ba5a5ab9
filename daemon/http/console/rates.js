// The recent past of each queue, as this page has seen it, and its small charts.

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
let lastTime;

export const pastOf = (queue) => byAddress.get(queue.address).past;

// Over the last few samples, since a single one jumps about.
export function latest(values) {
  const last = values.slice(-3);
  return last.reduce((sum, value) => sum + value, 0) / Math.max(last.length, 1);
}

export function record(queues) {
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
  const frame = { class: "chart", viewBox: `0 0 ${SAMPLES - 1} 100`, preserveAspectRatio: "none", "aria-hidden": true };
  const draw = (...series) => {
    const most = Math.max(1, ...series.flat());
    series.forEach((values, nth) => {
      const start = SAMPLES - values.length;
      const path = values.map((value, at) => `${at ? "L" : "M"}${start + at},${(96 - (86 * value) / most).toFixed(1)}`).join("");
      lines[nth].firstChild.setAttribute("d", path && `${path}V100H${start}Z`);
      lines[nth].lastChild.setAttribute("d", path);
    });
  };
  return { element: shape("svg", frame, ...lines), draw };
}
