// Starting, pausing and ending a run of the protocol.

import { post } from "../api.js";
import { $, changed, el, setText } from "../dom.js";
import { number } from "../format.js";
import { subscribe } from "../store.js";
import { act, onSubmit } from "./action.js";

const TONES = { running: "good", paused: "warn" };
const ROWS = 4;

export function mountProtocol() {
  const root = $("#protocol");
  const [form, pill, now, table] = ["form", ".pill", "p", "table"].map((each) => $(each, root));
  const { participant, start, pause, resume, end } = form.elements;
  onSubmit(form, () => act(root, () => post("protocol/start", { participant: participant.value.trim() })));
  pause.onclick = () => act(root, () => post("protocol/pause"));
  resume.onclick = () => act(root, () => post("protocol/resume"));
  end.onclick = () => confirm("End this run now?") && act(root, () => post("protocol/end"));

  subscribe(({ status }) => {
    root.hidden = !status?.protocol;
    if (root.hidden) return;
    const { state, blocks, blinded, pages, remaining_s, results } = status.protocol;
    const active = state === "running" || state === "paused";
    setText(pill, state);
    pill.className = `pill right ${TONES[state] ?? ""}`;
    [start.hidden, participant.disabled, end.hidden] = [active, active, !active];
    [pause.hidden, resume.hidden] = [state !== "running", state !== "paused"];
    $("a", root).hidden = blinded;
    const last = results.at(-1);
    const parts = [
      active ? `Block ${last.block} of ${blocks}: ${last.kind}, ${Math.ceil(remaining_s)} s left.` : `${blocks} blocks.`,
      !pages && "The participant's page is not open.",
      blinded && "The feedback may be sham; you see the real values.",
    ];
    setText(now, parts.filter(Boolean).join(" "));
    const rows = results.filter(({ kind }) => kind === "feedback").slice(-ROWS).map((each) =>
      [each.block, each.mean === null ? "–" : number(each.mean), each.rewards, `${each.flagged_s.toFixed(0)} s`]);
    if (!changed(table, rows)) return;
    const row = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, String(cell))));
    const head = rows.length ? [row("th", ["Block", "Mean", "Rewards", "Flagged"])] : [];
    table.replaceChildren(...head, ...rows.map((cells) => row("td", cells)));
  });
}
