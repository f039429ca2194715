"""The records of processing in a measurement info."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import mne
import numpy as np

from rtmeg import __version__

Changes = Mapping[str, Any]
"""New values for some keys of a measurement info."""
Amendment = Callable[[mne.Info], Changes]
"""What one step of processing changes in the info of its input."""
NO_DATE = (0, 2**31 - 1)
"""MNE's mark for none."""
PARTS = ("sss_info", "max_st", "sss_ctc", "sss_cal")


def amended(info: mne.Info, changes: Changes) -> mne.Info:
    """A shallow copy with these changes."""
    return mne.Info(info, **changes) if changes else info


def recorded(method: str, info: mne.Info, **parts: Mapping[str, Any]) -> Changes:
    """The history with a record of `method`. MaxFilter's `parts` come first, as readers expect."""
    block = {"version": 65540, "machid": np.zeros(2, ">i4"), "secs": 0, "usecs": NO_DATE[1]}
    record = {
        "block_id": block,
        "date": NO_DATE,
        "experimenter": "",
        "creator": f"rtmeg {__version__}: {method}",
        "max_info": {key: dict(parts.get(key, {})) for key in PARTS},
    }
    earlier = list(info["proc_history"])
    first = parts or sss_rank(earlier) is None
    return {"proc_history": [record, *earlier] if first else [*earlier, record]}


def own_methods(history: Iterable[Mapping[str, Any]]) -> tuple[str, ...]:
    """Those of rtmeg that have left a record."""
    found = (re.fullmatch(r"rtmeg \S+: (\w+)", each.get("creator") or "") for each in history)
    return tuple(each[1] for each in found if each)


def sss_rank(history: Iterable[Mapping[str, Any]]) -> int | None:
    """The count of internal terms that the latest SSS has kept, if there was one."""
    for record in history:
        if "in_order" in (sss := record["max_info"].get("sss_info", {})):
            terms = sss["in_order"] * (sss["in_order"] + 2)
            return int(np.sum(sss.get("components", np.ones(terms))[:terms]))
    return None


def processing(info: mne.Info) -> list[object]:
    """What tells two states of the same channels apart."""
    active = [each["data"]["data"] for each in info["projs"] if each["active"]]
    history = info["proc_history"]
    done = [each.get("creator") for each in history], bool(info.get("maxshield"))
    return [info["highpass"], info["lowpass"], active, *done]
