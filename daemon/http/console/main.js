// Asks the node how it is, again and again, and signs in when it needs a token.

import { call, forgetToken, hasToken, keepToken } from "./api.js";
import { showCalls } from "./calls.js";
import { action, showError } from "./dialogs.js";
import { byId, prose, setChildren } from "./dom.js";
import { showFailover } from "./failover.js";
import "./invite.js";
import { showOverview } from "./overview.js";
import { forgetPage, showPage } from "./pages.js";
import { updatePeer } from "./peer.js";
import { updateQueue } from "./queue.js";
import { suggestAddresses } from "./send.js";
import { updateSessions } from "./sessions.js";
import { updateSubscriptions } from "./subscriptions.js";

const EVERY_MS = 1000;
const SLOWEST_MS = 10_000;
// A node with thousands of queues takes longer to answer, and is asked so much less often.
const PAUSE_PER_ANSWER = 10;
const [signIn, signInForm] = [byId("sign-in"), byId("sign-in-form")];

let signedIn = () => {};
// A standby refuses every route but its status.
let isActive = false;

async function askForToken(refusal) {
  showError(signIn, hasToken() ? refusal : "");
  forgetToken();
  byId("overview").hidden = true;
  forgetPage();
  document.querySelectorAll("dialog[open]").forEach((dialog) => dialog.close());
  signIn.showModal();
  await new Promise((resolve) => (signedIn = resolve));
}

signInForm.onsubmit = action(() => {
  keepToken(signInForm.elements.token.value);
  signInForm.reset();
  signIn.close();
  signedIn();
});

// There is nothing to do without one.
signIn.onclose = () => hasToken() || signIn.open || signIn.showModal();

byId("sign-out").onclick = () => {
  forgetToken();
  location.reload();
};

async function showWork(status) {
  showCalls(status);
  updatePeer(status);
  updateQueue(status.queues);
  suggestAddresses(status.queues);
  await Promise.all([updateSubscriptions(status.node), updateSessions(status.node)]);
}

// Gives how long to wait until the next time.
async function refresh() {
  const started = performance.now();
  byId("sign-out").hidden = !hasToken();
  try {
    const status = await call("GET", "status");
    showOverview(status);
    showFailover(status.node);
    isActive = status.node.role !== "standby";
    if (isActive) await showWork(status);
    setChildren(byId("offline"), []);
    Object.assign(byId("overview"), { hidden: false, className: "" });
    if (isActive) showPage();
  } catch (error) {
    if (error.code === "unauthorized") return askForToken(error.message).then(() => 0);
    // It has only just become one, as its next status will say.
    if (error.code === "standby") return EVERY_MS;
    setChildren(byId("offline"), prose(error.message));
    byId("overview").className = "stale";
    return EVERY_MS;
  }
  return Math.min(SLOWEST_MS, Math.max(EVERY_MS, PAUSE_PER_ANSWER * (performance.now() - started)));
}

addEventListener("hashchange", () => byId("overview").hidden || !isActive || showPage());

for (;;) {
  const pause = await refresh();
  await new Promise((resolve) => setTimeout(resolve, pause));
  if (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
}
