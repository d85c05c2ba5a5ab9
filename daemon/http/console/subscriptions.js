// The list of subscriptions, and making, changing or deleting one.
import { call } from "./api.js";
import { action, showError } from "./dialogs.js";
import { List, byId, element, setText } from "./dom.js";
import * as format from "./format.js";

// A node may have a hundred thousand. The rest are for the command line.
const SHOWN = 1000;
const FRESH_MS = 10_000;

const [dialog, form] = [byId("subscription"), byId("subscription-form")];
const pathOfForm = () => `subscriptions/${encodeURIComponent(form.elements.subscription.value.trim())}`;

function open({ name = "", topic = "", to = [] }) {
  Object.assign(form.elements.subscription, { value: name, readOnly: Boolean(name) });
  form.elements.topic.value = topic;
  form.elements.to.value = to.join(", ");
  byId("subscription-delete").hidden = !name;
  showError(dialog, "");
  dialog.showModal();
}

function row({ name }) {
  const [link, topic, to] = [element("button", { className: "link" }, name), element("td"), element("td")];
  const update = (subscription) => {
    link.onclick = () => open(subscription);
    setText(topic, subscription.topic);
    setText(to, subscription.to.join(", "));
  };
  return { element: element("tr", {}, element("th", { scope: "row" }, link), topic, to), update };
}

const list = new List("subscriptions", (subscription) => subscription.name, row, 8);
let [all, count] = [[], 0];
// They seldom change, so they are read again only then, or when their number has changed.
let staleAt = 0;

function show() {
  const filter = byId("filter").value.trim().toLowerCase();
  const found = all.filter(({ name, topic, to }) => [name, topic, ...to].some((text) => text.toLowerCase().includes(filter)));
  list.show(found);
  byId("subscriptions-table").hidden = !found.length;
  setText(byId("subscriptions-count"), (found.length < count ? `${format.count(found.length)} of ` : "") + format.count(count));
  const whenNone = count ? "None matches the filter." : "None yet. A subscription copies what is published under a topic to queues.";
  setText(byId("subscriptions-empty"), found.length ? "" : whenNone);
}

export async function updateSubscriptions(node) {
  try {
    if (count === node.subscriptions && performance.now() < staleAt) return;
    all = node.subscriptions ? (await call("GET", `subscriptions?max=${SHOWN}`)).subscriptions : [];
    staleAt = performance.now() + FRESH_MS;
    count = node.subscriptions;
    byId("subscriptions").hidden = false;
    show();
  } catch (error) {
    // They are only for a token that covers every queue.
    if (error.code !== "forbidden") throw error;
    byId("subscriptions").hidden = true;
  }
}

form.onsubmit = action(async () => {
  const to = form.elements.to.value.split(",").map((address) => address.trim()).filter(Boolean);
  await call("PUT", pathOfForm(), { body: { topic: form.elements.topic.value, to } });
  dialog.close();
});

byId("subscription-delete").onclick = action(async () => {
  await call("DELETE", pathOfForm());
  dialog.close();
});

byId("open-subscription").onclick = () => open({});
byId("filter").addEventListener("input", show);
dialog.addEventListener("close", () => (staleAt = 0));
