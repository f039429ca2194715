// A note on the moment at which its key was pressed.

import { post } from "../api.js";
import { $, onKey } from "../dom.js";
import { store } from "../store.js";
import { act, onSubmit } from "./action.js";

export function mountNotes() {
  const [root, form] = [$("#timeline"), $("#timeline form")];
  const { note } = form.elements;
  let timestamp = null;
  note.onfocus = () => (timestamp = store.moment());
  note.addEventListener("keydown", (event) => event.key === "Escape" && note.blur());
  onKey("n", () => {
    note.focus();
    note.select();
  });
  onSubmit(form, async () => {
    const done = store.status?.recording.active ? "Noted." : "Noted, but nothing is being recorded.";
    if (!(await act(root, () => post("notes", { text: note.value.trim(), timestamp }), done))) return;
    timestamp = null;
    note.blur();
  });
}
