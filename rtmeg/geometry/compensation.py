"""Whether SSS has already brought the data to one head position."""

import numpy as np
from mne.io.constants import FIFF

from rtmeg.geometry.pose import shift
from rtmeg.geometry.records import sss_rank
from rtmeg.geometry.sensors import Sensors

JOBS = (FIFF.FIFFV_SSS_JOB_VIRT, FIFF.FIFFV_SSS_JOB_MOVEC_FIT, FIFF.FIFFV_SSS_JOB_MOVEC_QUA)
"""In MaxFilter's record: moved to a destination, and the two kinds of movement compensation."""
MOVED_M = 1e-3
CENTRE = np.array([0, 0, 0.04])


def at_one_position(sensors: Sensors) -> bool:
    """MNE records no such job, but adds channels with the positions, or states another pose."""
    header = sensors.header
    if sss_rank(history := header["proc_history"]) is None:
        return False
    jobs = (each["max_info"].get("sss_info", {}).get("job") for each in history)
    kinds = (channel["kind"] for channel in sensors.given["chs"])
    if any(job in JOBS for job in jobs) or FIFF.FIFFV_QUAT_1 in kinds:
        return True
    results = header["hpi_results"]
    fitted = results[-1].get("coord_trans") if results else None
    return bool(fitted and shift(fitted["trans"], sensors.pose, CENTRE) > MOVED_M)
