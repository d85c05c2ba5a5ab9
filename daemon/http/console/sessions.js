// The sessions of MQTT clients, and deleting one.

import { call } from "./api.js";
import { confirm } from "./dialogs.js";
import { List, badge, byId, element, prose, setChildren, setFacts, setText } from "./dom.js";
import * as format from "./format.js";

// A node may have fifty thousand. The filter finds the rest.
const SHOWN = 500;

async function remove({ client_id, backlog }) {
  const text = `Its client is disconnected, and loses its subscriptions and ${format.counted(backlog, "waiting message")}.`;
  if (!(await confirm(`Delete the session ${client_id}?`, text, "Delete"))) return;
  const error = await call("DELETE", `sessions/${encodeURIComponent(client_id)}`).then(() => "", ({ message }) => message);
  setChildren(byId("sessions-error"), error ? prose(error) : []);
}

function row({ client_id }) {
  const [state, filters, backlog] = ["", "wide", "number"].map((className) => element("td", { className }));
  const button = element("button", { className: "link", ariaLabel: `Delete the session ${client_id}` }, "Delete");
  const update = (session) => {
    const isHere = typeof session.connected_from === "string";
    setChildren(state, [badge(isHere ? "here" : "away", isHere ? "good" : ""), " ", session.full && badge("full", "warn")]);
    state.title = `${session.connected_from ?? "Away"} for ${format.age(session.state_seconds)}`;
    setText(filters, session.filters.join(" ") + (session.subscriptions > session.filters.length ? " …" : ""));
    setText(backlog, format.count(session.backlog));
    button.onclick = () => remove(session);
  };
  const cells = [element("th", { scope: "row" }, client_id), state, filters, backlog, element("td", { className: "number" }, button)];
  return { element: element("tr", {}, ...cells), update };
}

const list = new List("sessions", (session) => session.client_id, row, 8);

export async function updateSessions({ mqtt }) {
  byId("sessions").hidden = !mqtt;
  if (!mqtt) return;
  setText(byId("sessions-listen"), mqtt.listen ?? "off");
  setFacts(byId("sessions-facts"), {
    Clients: format.count(mqtt.clients),
    Sessions: format.count(mqtt.sessions),
    Waiting: format.count(mqtt.backlog),
    Retained: format.count(mqtt.retained),
    "Full sessions": mqtt.full_sessions ? format.count(mqtt.full_sessions) : null,
    "Lost with full sessions": mqtt.overflowed ? format.count(mqtt.overflowed) : null,
  });
  const filter = byId("filter").value.trim();
  const page = await call("GET", `sessions?max=${SHOWN}${filter && `&containing=${encodeURIComponent(filter)}`}`).catch((error) => {
    // They are only for a token that covers every queue.
    if (error.code !== "forbidden") throw error;
    return { sessions: [] };
  });
  list.show(page.sessions.sort((one, other) => format.naturally(one.client_id, other.client_id)));
  byId("sessions-table").hidden = !page.sessions.length;
  setText(byId("sessions-empty"), page.next ? `These are the first ${SHOWN}. Filter by name to find another.` : "");
}
