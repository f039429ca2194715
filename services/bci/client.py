"""Train a left-or-right classifier on cued trials, then run it online on new ones."""

import argparse
import sys
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtmeg.client import Block, Client

try:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
except ImportError:
    sys.exit("This client needs scikit-learn: pip install scikit-learn")

CUES = ("left", "right")
START_S, END_S = 0.75, 3.0
"""The part of a trial that counts, after its cue. It allows for the delay of `mu`."""
HISTORY_S = 30.0


class Trial(NamedTuple):
    cue: str
    features: NDArray[np.float64] | None
    """Log power of each region; None if most of the trial was flagged or lost."""


def trials(client: Client) -> Iterator[Trial]:
    """Each trial, as soon as its last sample has come."""
    cues: deque[tuple[float, str]] = deque()
    history: deque[Block] = deque()
    for block in client:
        if block.stream == "markers":
            marks = zip(block.timestamps, block.labels, strict=True)
            cues.extend((time, label) for time, label in marks if label in CUES)
            continue
        history.append(block)
        now = block.timestamps[-1]
        while history[0].timestamps[-1] < now - HISTORY_S:
            history.popleft()
        while cues and now >= cues[0][0] + END_S:
            time, cue = cues.popleft()
            parts = [
                each.data[(each.timestamps >= time + START_S) & (each.timestamps < time + END_S)]
                for each in history
                if not each.flags
            ]
            if sum(map(len, parts)) < (END_S - START_S) * block.sfreq / 2:
                yield Trial(cue, None)
            else:
                yield Trial(cue, np.log(np.concatenate(parts, dtype=float).mean(axis=0)))


def run(source: Iterator[Trial], each: int, n_test: int) -> None:
    examples: list[Trial] = []
    while min(sum(trial.cue == cue for trial in examples) for cue in CUES) < each:
        if (trial := next(source)).features is None:
            print(f"training     cue {trial.cue:<5}  skipped: flagged")
        else:
            examples.append(trial)
            print(f"training {len(examples):2d}  cue {trial.cue}")
    model = make_pipeline(StandardScaler(), LogisticRegression())
    model.fit([trial.features for trial in examples], [trial.cue for trial in examples])

    correct = 0
    for number in range(1, n_test + 1):
        trial = next(source)
        guess = "none" if trial.features is None else model.predict([trial.features])[0]
        correct += guess == trial.cue  # drive your application from `guess` here
        print(f"online   {number:2d}  cue {trial.cue:<5}  predicted {guess}")
    print(f"Accuracy on unseen trials: {correct} of {n_test} ({correct / n_test:.0%})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:5556")
    parser.add_argument("url", nargs="?", default="http://127.0.0.1:8750", help="not used")
    parser.add_argument("--train", type=int, default=5, help="training trials of each cue")
    parser.add_argument("--test", type=int, default=20, help="online trials")
    options = parser.parse_args()
    if min(options.train, options.test) < 1:
        parser.error("--train and --test must be at least 1")
    with Client(["mu", "markers"], options.address, timeout=60) as client:
        print("Waiting for the cues 'left' and 'right'.")
        run(trials(client), options.train, options.test)


if __name__ == "__main__":
    try:
        main()
    except (TimeoutError, LookupError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
