// Starting and stopping a recording.

import { post } from "../api.js";
import { $, setText } from "../dom.js";
import { store, subscribe } from "../store.js";
import { act, onSubmit } from "./action.js";

export function mountRecording() {
  const root = $("#recording");
  const [form, input, button, note] = ["form", "input", "button", "p"].map((tag) => $(tag, root));
  onSubmit(form, () =>
    act(root, () =>
      store.status?.recording.active
        ? post("recording/stop")
        : post("recording/start", { name: input.value.trim() || null })));
  subscribe(({ status, online }) => {
    if (!status) return;
    const { active, path, samples, bytes } = status.recording;
    $("#recording-badge").hidden = !(active && online);
    input.disabled = active;
    setText(button, active ? "Stop recording" : "Record");
    const size = `${(samples / (status.input.sfreq ?? 1)).toFixed(0)} s, ${(bytes / 1e6).toFixed(1)} MB`;
    setText(note, path ? `${active ? "Writing" : "Wrote"} ${path} (${size})` : "");
  });
}
