// Calls since the node started, and the services that have calls or answerers now.

import { List, badge, byId, element, setChildren, setFacts, setText } from "./dom.js";
import * as format from "./format.js";

function serviceRow({ name }) {
  const [head, cells] = [element("th", { scope: "row" }), [1, 2, 3].map(() => element("td", { className: "number" }))];
  const update = ({ waiting, running, answerers }) => {
    setChildren(head, [name, " ", waiting > 0 && running + answerers === 0 && badge("no answerer", "warn")]);
    [waiting, running, answerers].forEach((count, nth) => setText(cells[nth], format.count(count)));
  };
  return { element: element("tr", {}, head, ...cells), update };
}

const list = new List("services", (service) => service.name, serviceRow, 8);

export function showCalls({ services, calls }) {
  byId("calls").hidden = !services.length && !Object.values(calls).some(Boolean);
  setFacts(byId("calls-facts"), {
    "Replied to": format.count(calls.replied),
    "Not run": format.count(calls.not_run),
    "Outcome unknown": format.count(calls.outcome_unknown),
    "Taken here": format.count(calls.taken),
  });
  list.show(services);
  byId("services-table").hidden = !services.length;
}
