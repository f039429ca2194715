// The demo's simulated stimulator. A real service has none, and then this stays hidden.

import { post } from "../api.js";
import { $, setText } from "../dom.js";
import { subscribe } from "../store.js";
import { act } from "./action.js";

export function mountStimulator() {
  const [root, pill] = [$("#stimulator"), $("#stimulating")];
  const buttons = root.querySelectorAll("button");
  for (const button of buttons) {
    button.onclick = () => act(root, () => post("dashboard/stimulator", { on: JSON.parse(button.dataset.on) }));
  }
  subscribe(({ view, online }) => {
    root.hidden = !online || typeof view?.stimulating !== "boolean";
    if (root.hidden) return;
    setText(pill, `simulated stimulator ${view.stimulating ? "on" : "off"}`);
    pill.className = view.stimulating ? "pill warn" : "pill";
    for (const button of buttons) {
      button.setAttribute("aria-pressed", JSON.parse(button.dataset.on) === view.stimulator);
    }
  });
}
