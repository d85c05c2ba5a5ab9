// Gives each queue and peer a URL of its own, such as `#queue/orders@hq`. Each shows in a dialog over the overview.

import { byId, element } from "./dom.js";

const openers = new Map();
let shown = "";

export const hashOf = (kind, name) => `#${kind}/${name}`;
export const pageLink = (kind, name, text = name) => element("a", { className: "link", href: hashOf(kind, name) }, text);

// The dialog's id is `kind`. `open` fills it for one name.
export function addPage(kind, open) {
  openers.set(kind, open);
  const dialog = byId(kind);
  const leave = () => {
    if (dialog.open || !shown.startsWith(hashOf(kind, ""))) return;
    shown = "";
    history.pushState(null, "", location.pathname);
  };
  // The `close` event comes late, and the link may have been followed again by then.
  new MutationObserver(leave).observe(dialog, { attributeFilter: ["open"] });
}

// For a dialog that is closed only until the console has a token again.
export const forgetPage = () => (shown = "");

export function showPage() {
  if (location.hash === shown) return;
  shown = location.hash;
  const [, kind, name] = shown.replaceAll("%40", "@").match(/^#(\w+)\/(.+)$/) ?? [];
  for (const other of openers.keys()) byId(other).close();
  if (!openers.has(kind)) return;
  byId(kind).showModal();
  openers.get(kind)(name.toLowerCase());
}
