// Pausing the traces, and looking back through the views of the last minute.

import { $, onKey, setText } from "../dom.js";
import { notify, store, subscribe } from "../store.js";

const KEPT_S = 60;

/** It keeps `store.shown`, the view that the plots draw, and `store.moment`, its time. */
export function mountScrollback() {
  const [button, slider, note] = ["[name=pause]", "[type=range]", "span"].map((each) => $(`#timeline ${each}`));
  let views = [];
  let held = null;
  let arrived = 0;

  const toggle = () => {
    held = held || !views.length ? null : [...views];
    slider.value = 0;
    notify();
  };
  button.onclick = toggle;
  onKey("p", toggle);
  slider.oninput = () => {
    held ??= views.length ? [...views] : null;
    notify();
  };
  // Since the last view, the stream has gone on by about as much as this page's clock.
  store.moment = () => store.shown && store.shown.now + (held ? 0 : (performance.now() - arrived) / 1e3);

  subscribe(({ view }) => {
    if (view && view !== views.at(-1)) {
      views = [...views.filter(({ now }) => now < view.now && now > view.now - KEPT_S), view];
      arrived = performance.now();
    }
    const wanted = held && held.at(-1).now + slider.valueAsNumber;
    store.shown = held ? (held.find(({ now }) => now >= wanted) ?? held.at(-1)) : view;
    button.setAttribute("aria-pressed", Boolean(held));
    setText(button, held ? "Go live" : "Pause");
    setText(note, held && view ? `${(view.now - store.shown.now).toFixed(0)} s ago` : "");
  });
}
