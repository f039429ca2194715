"""How MNE's source analysis fares on cleaned files, as a Markdown table."""

import numpy as np

from benchmarks.tables import row, table
from harness.sources import ARRAYS, SpikeTrial
from rtmeg import offline
from rtmeg.threads import one_thread
from rtmeg.validation.measures import HEAD

SEEDS = (0, 1, 2)


@one_thread()
def main() -> None:
    table("Array", "Data", "Dipole, mm", "Goodness, %", "LCMV gain", "LCMV, mm", "dSPM, mm")
    for array in ARRAYS:
        found: dict[str, list[np.ndarray]] = {}
        for trial in (SpikeTrial(array, seed) for seed in SEEDS):
            cleaned = offline.clean(trial.data, {"head": HEAD})
            streams = {"out": {"method": "dssp"}}
            files = {
                "No interference": trial.truth,
                "`clean`, projectors deleted": cleaned.copy().del_proj(),
                "`clean`": cleaned,
                "`process`": offline.process(trial.data, {"head": HEAD, "streams": streams})["out"],
            }
            if array != "opm":
                sss = {"head": HEAD, "clean": {"sss": True}}
                files["`clean --sss`"] = offline.clean(trial.data, sss)
            for name, raw in files.items():
                found.setdefault(name, []).append(np.array(trial.located(raw)))
        for name, trials in found.items():
            dipole, goodness, gain, lcmv, dspm = np.hstack(trials)
            errors = [f"{each.mean():.1f} ({each.max():.0f})" for each in (dipole, lcmv, dspm)]
            fits = f"{goodness.mean():.0f} ({goodness.min():.0f})"
            row(array, name, errors[0], fits, f"{gain.mean():.2f} ({gain.min():.2f})", *errors[1:])


if __name__ == "__main__":
    main()
