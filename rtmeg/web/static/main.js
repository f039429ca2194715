// The dashboard. Each part subscribes to the store, and is updated in this order.

import { mountBads } from "./controls/bads.js";
import { mountOperators } from "./controls/operators.js";
import { mountRecording } from "./controls/recording.js";
import { mountRegions } from "./controls/regions.js";
import { mountSettings } from "./controls/settings.js";
import { mountStimulator } from "./controls/stimulator.js";
import { mountChooser } from "./plots/chooser.js";
import { mountHead } from "./plots/head.js";
import { mountPanels } from "./plots/panels.js";
import { mountPlaces } from "./plots/places.js";
import { mountSensors } from "./plots/sensors.js";
import { notify, start } from "./store.js";
import { mountSummary } from "./summary.js";

const chosen = mountChooser();
mountSummary(mountPanels(chosen));
mountSensors(chosen, mountBads());
mountHead();
mountPlaces();
mountOperators();
mountRegions();
mountSettings();
mountRecording();
mountStimulator();

window.addEventListener("resize", notify);
notify();
start();
