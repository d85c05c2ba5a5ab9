// The processes of a node that fails over, and what a standby shows in place of the node's work.

import { List, badge, byId, element, setChildren, setFacts, setText } from "./dom.js";
import * as format from "./format.js";
import { forgetPage } from "./pages.js";

function processRow() {
  const [head, role] = [element("th", { scope: "row" }), element("td")];
  const [version, lag] = [element("td", { className: "wide" }), element("td", { className: "number lag" })];
  const update = (process) => {
    const isActive = process.role === "active";
    setChildren(head, [process.name, " ", process.is_this && badge("this one")]);
    setChildren(role, [badge(process.role, isActive ? "good" : "")]);
    setText(version, process.version);
    setText(lag, isActive ? "–" : `${format.counted(process.lag_commits, "commit")}, ${format.age(process.lag_seconds)}`);
  };
  return { element: element("tr", {}, head, role, version, lag), update };
}

// Two processes may have one name.
const list = new List("processes", (process) => process.nth, processRow, 8);

function advice({ error, processes }) {
  const active = processes.find((process) => process.role === "active" && !process.is_this);
  if (error) return ["It refuses all work, and cannot take over now. The reason is below."];
  if (!active) return ["It refuses all work. No other process is active, so it takes over as soon as it can."];
  return [
    "It refuses all work, and takes over if the active process fails. Queues and peers are in the console of that one, ",
    element("strong", {}, active.name),
    ".",
  ];
}

export function showFailover({ role, failover }) {
  const isStandby = role === "standby";
  if (isStandby && !document.body.classList.contains("standby")) {
    forgetPage();
    document.querySelectorAll("dialog[open]").forEach((dialog) => dialog.close());
  }
  document.body.classList.toggle("standby", isStandby);
  byId("standby").hidden = !isStandby;
  byId("failover").hidden = !failover;
  if (!failover) return;
  if (isStandby) setChildren(byId("standby-advice"), advice(failover));
  setFacts(byId("failover-facts"), { "This process": role, Epoch: format.count(failover.epoch), Database: failover.database });
  list.show(failover.processes.map((process, nth) => ({ ...process, nth })));
  byId("processes-table").hidden = !failover.processes.length;
}
