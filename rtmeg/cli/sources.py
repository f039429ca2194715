"""`rtmeg replay`, `simulate` and `streams`."""

import threading
from dataclasses import replace
from pathlib import Path

from rtmeg.cli.terminal import console, table
from rtmeg.errors import RtmegError
from rtmeg.files.formats import open_recording
from rtmeg.inputs.lsl import survey
from rtmeg.inputs.lsl_scope import set_scope
from rtmeg.outputs.player import Player, chunks_of
from rtmeg.simulation.patient import Patient

__all__ = ["list_streams", "replay", "set_scope", "simulate"]


def replay(path: Path, name: str, loop: bool, wait: bool, block_ms: float, speed: float) -> None:
    if not name:
        raise RtmegError("--name is empty. Give the stream a name.")
    with open_recording(path) as recording:
        description, never = replace(recording.description, name=name), threading.Event()
        player = Player(description, markers=bool(recording.annotations))
        sfreq, count = description.sfreq, len(description.labels)
        print(
            f"Playing {path.name} as '{name}': {count} channels, {sfreq:g} Hz, "
            f"{recording.n_samples / sfreq:.1f} s{', in a loop' * loop}. Ctrl-C stops it."
        )
        if wait:
            player.wait_for_consumer(never)
        player.play(chunks_of(recording, max(1, round(block_ms * sfreq / 1e3)), loop), never, speed)
        print(f"Sent {player.sent} samples.")


def simulate(
    name: str,
    system: str,
    seed: int,
    on_s: float,
    off_s: float,
    speed: float,
    kind: str,
    moves: bool,
) -> None:
    patient = Patient(name, system, seed, on_s, off_s, kind=kind, moves=moves)
    player = Player(patient.description, markers=True)
    print(f"Sending a simulated patient as '{name}'. Ctrl-C stops it.")
    player.play(patient.chunks(), threading.Event(), speed)


def list_streams(wait_s: float, reach: str) -> None:
    rows = [(s.name, s.kind, s.channels, f"{s.sfreq:g}", s.host) for s in survey(wait_s)]
    console.print(
        table(("Name", "Type", "Channels", "Hz", "Host"), rows)
        if rows
        else "No stream is in reach."
    )
    print(reach)
