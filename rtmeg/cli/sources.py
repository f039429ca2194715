"""`rtmeg replay`, `simulate` and `streams`."""

import contextlib
import sys
import threading
from dataclasses import replace
from pathlib import Path

from rtmeg.cli.terminal import console, table
from rtmeg.errors import RtmegError
from rtmeg.files.formats import open_recording
from rtmeg.files.recording import in_si
from rtmeg.inputs.fieldtrip.bridges import bridge_for
from rtmeg.inputs.fieldtrip.server import BufferServer
from rtmeg.inputs.lsl import survey
from rtmeg.inputs.lsl_scope import set_scope
from rtmeg.outputs.player import BufferPlayer, Player, chunks_of
from rtmeg.simulation.patient import Patient

__all__ = ["list_streams", "replay", "set_scope", "simulate"]

LSL_BLOCK_S = 0.01


def replay(
    path: Path,
    name: str,
    port: int | None,
    loop: bool,
    wait: bool,
    block_ms: float | None,
    speed: float,
) -> None:
    """Into a FieldTrip buffer on `port`, or else as the LSL stream `name`."""
    if not name:
        raise RtmegError("--name is empty. Give the stream a name.")
    with open_recording(path) as recording, contextlib.ExitStack() as stack:
        description, never = replace(recording.description, name=name), threading.Event()
        sfreq, count = description.sfreq, len(description.labels)
        player: Player | BufferPlayer
        if port is None:
            player = Player(description, markers=bool(recording.annotations))
            where, size = f"as '{name}'", round(LSL_BLOCK_S * sfreq)
        else:
            recording = (
                in_si(recording)
                if description.info and recording.timestamps is not None
                else recording
            )
            bridge = bridge_for(path, recording.description)
            server = stack.enter_context(contextlib.closing(BufferServer(port)))
            player = BufferPlayer(bridge, server)
            where, size = f"at 127.0.0.1:{server.port}, as {bridge.name} would", bridge.block
        for caution in description.cautions:
            print(f"warning: {caution}", file=sys.stderr)
        print(
            f"Playing {path.name} {where}: {count} channels, {sfreq:g} Hz, "
            f"{recording.n_samples / sfreq:.1f} s{', in a loop' * loop}. Ctrl-C stops it."
        )
        if wait:
            player.wait_for_consumer(never)
        size = max(1, size if block_ms is None else round(block_ms * sfreq / 1e3))
        player.play(chunks_of(recording, size, loop), never, speed)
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
    acts: list[str],
) -> None:
    patient = Patient(name, system, seed, on_s, off_s, kind=kind, moves=moves, acts=acts)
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
