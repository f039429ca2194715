"""Every write is whole or absent, and no input is lost to an output."""

import contextlib
import os
import resource
import signal
import stat
import sys

import mne
import numpy as np
import pytest

from harness.live import Process, until
from rtmeg import RtmegError, offline
from rtmeg.batch.clean.job import Options
from rtmeg.cli import files
from rtmeg.cli.clean import run_clean
from rtmeg.cli.init import write_config
from rtmeg.cli.setups import copy_setup
from rtmeg.config.loading import parse_config
from rtmeg.files import atomic, fif
from rtmeg.files.atomic import Staging, write_whole
from rtmeg.files.formats import open_recording
from rtmeg.files.recording import of_raw
from rtmeg.outputs.keys import make_keys
from tests.quality.test_stuck import quiet

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and modes")
CONFIG = "[head]\norigin_mm = [0, 0, 40]\n[streams.small]\nmethod = 'decimate'\nfactor = 10\n"
CONFIG += "[streams.whole]\nmethod = 'hfc'\n"


@contextlib.contextmanager
def room(size):
    """No file can grow beyond this."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path):
    scene, signal = quiet()
    scene.raw(signal[:4000]).save(tmp_path / "in_raw.fif")
    scene.raw(signal).save(tmp_path / "split_raw.fif", split_size="2MB")
    (tmp_path / "service.toml").write_text(CONFIG)
    return tmp_path


def process(folder, name="in_raw.fif", out="out", overwrite=True):
    files.process(folder / "service.toml", folder / name, folder / out, overwrite, 0, 1, 0)


def clean(folder, name="in_raw.fif", out="out_raw.fif", overwrite=True):
    options = Options(overwrite=overwrite, report=False)
    run_clean([folder / name], folder / out, parse_config({}), options, None)


@pytest.mark.parametrize("command", [process, clean])
def test_a_full_disk_leaves_all_earlier_results_as_they_were(folder, command):
    command(folder, "split_raw.fif")
    before, size = contents(folder), (folder / "in_raw.fif").stat().st_size
    with room(size - 2000), pytest.raises(RtmegError, match=r"as it was\. Make room"):
        command(folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_config(str(folder / "in_raw.fif"), folder / "a.toml", "machine", []),
        lambda folder: make_keys(folder, "service"),
        lambda folder: write_whole(folder / "service.toml", "#" * 500),
    ],
)
def test_a_full_disk_leaves_no_part_of_a_small_file(folder, write):
    before = contents(folder)
    with room(100), pytest.raises(RtmegError, match="Make room"):
        write(folder)
    assert contents(folder) == before


def test_a_set_up_is_copied_whole_or_not_at_all(tmp_path):
    with room(1500), pytest.raises(RtmegError, match="Make room"):
        copy_setup("bci", tmp_path)
    assert not contents(tmp_path)


def test_a_killed_command_leaves_no_result_and_a_later_one_tidies_up(tmp_path, monkeypatch):
    script = "import sys, pathlib, signal; from rtmeg.files.atomic import Staging\n"
    script += "with Staging() as s: s.write(pathlib.Path(sys.argv[1]), 'half'); signal.pause()"
    with Process(tmp_path / "a.txt", program=[sys.executable, "-c", script]) as writer:
        until(lambda: list(tmp_path.glob(".*/a.txt")))
        write_whole(tmp_path / "b.txt", "other")
        writer.child.send_signal(signal.SIGKILL)
    assert not (tmp_path / "a.txt").exists() and list(tmp_path.glob(".*/a.txt"))
    monkeypatch.setattr(atomic, "ABANDONED_S", -1)
    write_whole(tmp_path / "a.txt", "whole")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.txt", "b.txt"]


def test_links_modes_and_pipes_stay_what_they_are(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    write_whole(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    with Staging() as staging:
        assert staging.path(pipe) == pipe
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert make_keys(tmp_path, "pair")[1].stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "out"),
    [
        ("split_raw.fif", "split_raw-1.fif"),
        ("split_raw-1.fif", "split_raw.fif"),
        ("split_raw-1.fif", "split_raw-2.fif"),
    ],
)
def test_no_part_of_a_split_input_is_overwritten(folder, name, out):
    before = contents(folder)
    with pytest.raises(RtmegError, match="would be lost"):
        clean(folder, name, out)
    assert contents(folder) == before and len(before) == 5


def test_a_file_that_the_config_names_is_not_overwritten(folder):
    process(folder)
    (folder / "service.toml").write_text("[input]\nsensors = 'out/whole_raw.fif'\n" + CONFIG)
    with pytest.raises(RtmegError, match="another input"):
        process(folder)


def test_the_parts_of_a_split_output_are_guarded_named_and_replaced(folder, monkeypatch, capsys):
    monkeypatch.setattr(fif, "SPLIT_BYTES", 2 << 20)
    (folder / "out_raw-2.fif").write_text("somebody's")
    with pytest.raises(RtmegError, match=r"out_raw-2\.fif exists"):
        clean(folder, "split_raw.fif", overwrite=False)
    assert not (folder / "out_raw.fif").exists()
    clean(folder, "split_raw.fif")
    assert capsys.readouterr().out.split()[1::2] == [
        str(folder / f"out_raw{part}.fif") for part in ("", "-1", "-2")
    ]
    assert mne.io.read_raw_fif(folder / "out_raw.fif").n_times == 8000
    clean(folder)
    assert mne.io.read_raw_fif(folder / "out_raw.fif").n_times == 4000
    assert not (folder / "out_raw-2.fif").exists()


@pytest.mark.parametrize("name", ["in_raw.fif", "split_raw-2.fif"])
@pytest.mark.parametrize("lacking", [76 * 4000 + 16 + 56, 76 * 4000 + 60, 100_000])
def test_a_file_that_was_cut_off_is_read_as_far_as_it_goes_with_a_warning(folder, name, lacking):
    (folder / name).write_bytes((folder / name).read_bytes()[:-lacking])
    with open_recording(folder / name.replace("-2", "")) as recording:
        count, cautions = recording.n_samples, recording.description.cautions
        np.testing.assert_allclose(recording.read(0, count), quiet()[1][:count], rtol=1e-6)
    assert count == (3000 if name == "in_raw.fif" else 7000)
    assert f"{name} was cut off" in cautions[0] and f"after {count / 1000} s" in cautions[0]


def test_a_later_or_missing_part_is_named_and_whole_files_draw_no_warning(folder, data, caplog):
    offline.clean(mne.io.read_raw_fif(folder / "split_raw-1.fif"))
    assert "split_raw-1.fif is a later part" in caplog.text
    for path in [folder / "split_raw.fif", *data.rglob("*_raw*.fif")]:
        with open_recording(path) as recording:
            assert not [text for text in recording.description.cautions if path.stem in text]
    (folder / "split_raw-1.fif").unlink()
    with pytest.raises(RtmegError, match="split_raw-1"):
        clean(folder, "split_raw.fif")


def test_a_torn_buffer_costs_only_its_own_samples(tmp_path):
    quiet()[0].raw(quiet()[1][:3300]).save(path := tmp_path / "torn_raw.fif")
    path.write_bytes(path.read_bytes()[:-1000])
    assert of_raw(mne.io.read_raw_fif(path)).n_samples == 3000
    assert of_raw(mne.io.read_raw_fif(path).crop(0, 1.999)).n_samples == 2000
