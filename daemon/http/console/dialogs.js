// What all dialogs share.

import { byId, prose, setChildren, setText } from "./dom.js";

for (const button of document.querySelectorAll("[data-close]")) {
  button.onclick = () => button.closest("dialog").close();
}

export const showError = (dialog, text) => setChildren(dialog.querySelector(".error"), text ? prose(text) : []);

// Unlike `disabled`, this leaves the focus where it is.
export const setEnabled = (button, isEnabled) => button.setAttribute("aria-disabled", !isEnabled);

const busy = new WeakSet();

// Makes a handler that runs one at a time, and shows its failure in its dialog.
export function action(work) {
  return async (event) => {
    event.preventDefault();
    const control = event.currentTarget;
    if (busy.has(control) || control.getAttribute("aria-disabled") === "true") return;
    const dialog = control.closest("dialog");
    busy.add(control);
    showError(dialog, "");
    try {
      await work();
    } catch (error) {
      showError(dialog, error.message);
    } finally {
      busy.delete(control);
    }
  };
}

export function confirm(title, text, verb) {
  const dialog = byId("confirm");
  setText(byId("confirm-title"), title);
  setText(byId("confirm-text"), text);
  setText(byId("confirm-yes"), verb);
  byId("confirm-yes").onclick = () => dialog.close("yes");
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}
