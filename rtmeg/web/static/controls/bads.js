// Marking a channel bad, and taking that back.

import { get, patch } from "../api.js";
import { $, changed, el } from "../dom.js";
import { subscribe } from "../store.js";
import { act, onSubmit } from "./action.js";

/** Returns a function that puts a channel's name into the form. */
export function mountBads() {
  const root = $("#bads");
  const [form, input, names, list] = ["form", "input", "datalist", "ul"].map((tag) => $(tag, root));
  // A patch replaces the whole list, so it is read afresh: someone else may have changed it.
  const change = (edit) =>
    act(root, async () => patch({ input: { bads: edit((await get("/v1/config")).input.bads) } }));

  onSubmit(form, async () => {
    if (await change((bads) => [...new Set([...bads, input.value.trim()])])) input.value = "";
  });
  subscribe(({ status, config, streams }) => {
    const channels = streams.raw?.channels ?? [];
    if (changed(names, channels)) names.replaceChildren(...channels.map((name) => new Option("", name)));
    if (!status || !changed(list, [status.bad_channels, config.input.bads])) return;
    const row = (name, reason, ...rest) =>
      el("li", {}, el("span", {}, name), el("span", { className: "muted" }, reason), ...rest);
    const marked = config.input.bads.map((name) => {
      const onclick = () => change((bads) => bads.filter((each) => each !== name));
      return row(name, "marked", el("button", { onclick }, "Unmark"));
    });
    const found = Object.entries(status.bad_channels).filter(([, reason]) => reason !== "marked");
    list.replaceChildren(...marked, ...found.map(([name, reason]) => row(name, reason)));
  });
  return (name) => {
    input.value = name;
    input.focus();
  };
}
