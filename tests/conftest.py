import contextlib
import os
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Before anything loads liblsl or BLAS. Child processes inherit these.
os.environ["LSLAPICFG"] = str(ROOT / "harness" / "lsl_api.cfg")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("RTMEG_TOKEN", None)
CACHE = tempfile.TemporaryDirectory(prefix="rtmeg-cache-")
os.environ["RTMEG_CACHE"] = CACHE.name

import hypothesis  # noqa: E402
import mne  # noqa: E402
import pytest  # noqa: E402

mne.set_log_level("ERROR")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=15
)
hypothesis.settings.load_profile("seeded")


def pytest_unconfigure():
    CACHE.cleanup()


def missing(reason):
    """Skip on a user's machine, but fail in CI, where everything has to be there."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = Path(os.environ.get("RTMEG_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "neuromag").is_dir():
        missing(f"the public recordings are not in {folder}; set RTMEG_DATA")
    return folder


@pytest.fixture(scope="session")
def sample_path(data):
    return data / "neuromag" / "sample" / "sample_audvis_2s_raw.fif"


@pytest.fixture
def sample(sample_path):
    return mne.io.read_raw_fif(sample_path, preload=True)


@pytest.fixture
def stack():
    """Closes whatever a test enters, when it ends."""
    with contextlib.ExitStack() as stack:
        yield stack
