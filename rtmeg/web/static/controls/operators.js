// Freezing and refitting each spatial stream, and the baseline of each power stream.

import { post } from "../api.js";
import { $, changed, el, setText } from "../dom.js";
import { duration } from "../format.js";
import { subscribe } from "../store.js";
import { act } from "./action.js";

function frame(name, method) {
  const pill = el("span");
  const heading = el("div", { className: "row" }, el("h3", {}, name), el("span", { className: "muted" }, method), pill);
  const root = el("div", { className: "operator", role: "group", "aria-label": name }, heading);
  const button = (text, path, success, body) =>
    el("button", { onclick: () => act(root, () => post(`streams/${name}/${path}`, body?.()), success) }, text);
  const show = (text, tone) => {
    setText(pill, text);
    pill.className = `pill ${tone}`;
  };
  return { root, button, show };
}

function spatial(name, method) {
  const { root, button, show } = frame(name, method);
  const [freeze, thaw] = [button("Freeze", "freeze"), button("Thaw", "thaw")];
  const buttons = [freeze, thaw, button("Refit", "refit", "A refit was asked for.")];
  if (method === "dssp") buttons.push(button("Clear memory", "forget", "The memory is cleared at the next refit."));
  const facts = el("p", { className: "muted" });
  root.append(facts, el("div", { className: "row" }, ...buttons), el("output"));
  const update = (stream) => {
    [freeze.hidden, thaw.hidden] = [stream.frozen, !stream.frozen];
    if (stream.error) show("refit failed", "bad");
    else if (stream.warming_up) show("warming up", "warn");
    else if (stream.frozen) show("frozen", "warn");
    else show("adapting", "good");
    const parts = [
      stream.operator_age_s !== null && `fit ${stream.operator_age_s.toFixed(1)} s old`,
      stream.onsets !== null && `${stream.onsets} onsets`,
      stream.remembered && `${stream.remembered} from memory`,
    ];
    setText(facts, parts.filter(Boolean).join(", "));
  };
  return { root, update };
}

function baseline(name, method) {
  const { root, button, show } = frame(name, method);
  const file = el("input", { placeholder: `${name}-baseline`, "aria-label": "Baseline file" });
  const named = () => ({ name: file.value.trim() || file.placeholder });
  const [start, stop] = [button("Start baseline", "baseline/start"), button("Stop baseline", "baseline/stop")];
  const save = button("Save", "baseline/save", "Saved.", named);
  root.append(
    el("div", { className: "row" }, start, stop),
    el("div", { className: "row" }, file, save, button("Load", "baseline/load", "Loaded.", named)),
    el("output"),
  );
  const update = (stream) => {
    const collecting = stream.baseline === "collecting";
    [start.disabled, stop.disabled] = [collecting, !collecting];
    if (collecting) show(`collecting ${duration(stream.baseline_s)}`, "warn");
    else if (stream.baseline === "ready") show(`baseline of ${duration(stream.baseline_s)}`, "good");
    else show("no baseline", "");
  };
  return { root, update };
}

export function mountOperators() {
  const list = $("#operators > div");
  let cards = new Map();
  subscribe(({ status }) => {
    const streams = Object.entries(status?.streams ?? {}).filter(([, s]) => s.adaptive || s.baseline);
    if (changed(list, streams.map(([name, stream]) => [name, stream.method]))) {
      cards = new Map(streams.map(([name, s]) => [name, (s.baseline ? baseline : spatial)(name, s.method)]));
      const empty = el("p", { className: "muted" }, "No stream adapts or takes a baseline.");
      list.replaceChildren(...(cards.size ? [...cards.values()].map(({ root }) => root) : [empty]));
    }
    for (const [name, stream] of streams) cards.get(name).update(stream);
  });
}
