"""CTF's res4 file, which `ctf2ft` sends as a header. It is big-endian."""

import re
import struct
import tempfile
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array

_TIME, _TRIAL_SAMPLES, _CHANNELS, _TEXT_SIZE, _TEXT = 778, 1288, 1292, 1836, 1844
"""Offsets in bytes."""
_EEG = 9
_CHANNEL = np.dtype(
    {
        "names": ["kind", "proper_gain", "q_gain", "io_gain", "place"],
        "formats": [">i2", ">f8", ">f8", ">f8", (">f8", 3)],
        "offsets": [0, 8, 16, 24, 48],
        "itemsize": 1328,
    }
)
_COMPENSATION = np.dtype(
    {
        "names": ["name", "references"],
        "formats": ["S32", ("S31", 50)],
        "offsets": [0, 42],
        "itemsize": 1992,
    }
)


def _short(name: bytes) -> bytes:
    return re.split(rb"[\0 -]", name)[0]


class Res4:
    """A copy of the file, with views of its tables. A damaged one raises `ValueError`."""

    def __init__(self, original: bytes | bytearray) -> None:
        self.content = content = bytearray(original)

        def number(layout: str, place: int) -> int:
            if not 0 <= place <= len(content) - struct.calcsize(layout):
                raise ValueError("it is cut short")
            return int(struct.unpack_from(layout, content, place)[0])

        count, place = number(">H", _CHANNELS), _TEXT + number(">I", _TEXT_SIZE) + 2
        for _ in range(number(">H", place - 2)):  # the filters
            place += 18 + 8 * number(">H", place + 16)
        self._names = np.frombuffer(content, "S32", count, place)
        self._channels = np.frombuffer(content, _CHANNEL, count, place := place + 32 * count)
        place += self._channels.nbytes
        self._compensation = np.frombuffer(content, _COMPENSATION, number(">H", place), place + 2)

    @property
    def names(self) -> list[str]:
        return [name.split(b"\0")[0].decode("latin-1") for name in self._names]

    @property
    def gains(self) -> Array:
        """From counts to T, V or m."""
        each = self._channels
        divisor = each["q_gain"] * each["proper_gain"]
        return np.asarray(
            np.divide(each["io_gain"], divisor, np.ones(len(each)), where=divisor != 0)
        )

    def shorten(self) -> None:
        """End the channels' names before the system's number, as version 3 of the bridge does."""
        self._names[:] = [_short(name) for name in self._names]

    def info(self) -> mne.Info:
        """What MNE makes of it. It has no head position, which lies in another file."""
        copy = Res4(self.content)
        known = {_short(name): name.split(b"\0")[0] for name in copy._names}
        for column in copy._compensation["name"], copy._compensation["references"]:
            for index, name in np.ndenumerate(column):  # the bridge does not shorten these
                column[index] = known.get(_short(name), name)
        # Electrodes cannot be placed without that file, and the date is of no use here.
        copy._channels["place"][copy._channels["kind"] == _EEG] = 0
        struct.pack_into("255s255s", copy.content, _TIME, b"00:00", b"01/01/2000")
        struct.pack_into(">I", copy.content, _TRIAL_SAMPLES, 1)
        with tempfile.TemporaryDirectory() as temporary, mne.use_log_level("error"):
            (folder := Path(temporary, "buffer.ds")).mkdir()
            (folder / "buffer.res4").write_bytes(copy.content)
            (folder / "buffer.meg4").write_bytes(b"MEG41CP\0" + bytes(4 * len(copy._names)))
            return mne.io.read_raw_ctf(folder, system_clock="ignore").set_meas_date(None).info
