// Numbers, as people read them.

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

export const count = (number) => (number < 1e6 ? whole : compact).format(number);
export const counted = (number, noun) => `${whole.format(number)} ${noun}${number === 1 ? "" : "s"}`;
export const rate = (number) => (number < 10 ? compact.format(number) : count(Math.round(number)));

// Puts shop-11 before shop-100.
export const naturally = new Intl.Collator("en", { numeric: true }).compare;

export function age(seconds) {
  const units = [["d", 86400], ["h", 3600], ["m", 60], ["s", 1]];
  const first = units.findIndex(([, length]) => seconds >= length);
  if (first < 0) return "0s";
  const [[large, length], small] = units.slice(first);
  const rest = small && Math.floor((seconds % length) / small[1]);
  return `${Math.floor(seconds / length)}${large}${rest ? ` ${rest}${small[0]}` : ""}`;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export const roundTrip = (seconds) => `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
