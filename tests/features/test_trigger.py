"""Phases and pulses, against SciPy's offline analytic signal, and on their way out of a service."""

import contextlib
import os
import re
import socket

import mne
import numpy as np
import pylsl
import pytest
from pythonosc.osc_message import OscMessage
from scipy import signal

from harness.live import Sender, rtmeg, serving, unique, until
from rtmeg import RtmegError, offline
from rtmeg.core.block import REPAIRED, Layout, SampleBlock
from rtmeg.core.registry import METHODS, build_stage
from rtmeg.core.stage import Context
from rtmeg.features.trigger.hindsight import circular
from tests.features.test_envelope import rhythm

ALPHA = {"from": "auxiliary", "band_hz": [8, 12]}
FIRE = ALPHA | {"method": "trigger", "channel": "a"}


def recording(*courses, sfreq=1000):
    return mne.io.RawArray(
        np.array(courses), mne.create_info(list("ab")[: len(courses)], sfreq, "eeg")
    )


def afterwards(course):
    """The analytic signal from 8 to 12 Hz, at 1000 Hz."""
    kernel = signal.firwin(1001, [8, 12], pass_zero=False, fs=1000)
    return signal.hilbert(signal.filtfilt(kernel, 1, course - course.mean()))


def fired(raw, others=None, **keys):
    out = offline.process(raw, {"streams": {"fire": FIRE | keys, **(others or {})}})["fire"]
    return np.flatnonzero(out.get_data("fire")[0])


def test_phase_and_pulses_on_real_alpha_rhythms(data):
    for course in np.load(data / "eeg" / "alpha_128hz.npy"):
        course = signal.resample_poly(course - course.mean(), 1000, 128)[:90_000]
        raw, true = recording(1e-5 * course / course.std()), np.angle(afterwards(course))
        streams = {"phase": ALPHA | {"method": "phase"}}
        streams["fire"] = FIRE | {"phase_deg": 180, "lead_s": 0.02}
        out = offline.process(raw, {"streams": streams})
        _, spread = circular(np.degrees(out["phase"].get_data()[0] - true)[30_000:-2000])
        at = 30_000 + np.flatnonzero(out["fire"].get_data("fire")[0, 30_000:-2000])
        near = np.mean(abs(true[at + 20]) > 0.75 * np.pi)
        print(f"Figures: spread {spread:.0f} degrees; {near:.0%} of {len(at)} pulses within 45")
        assert spread < 50 and near > 0.7 and len(at) > 30


@pytest.mark.parametrize(("phase_deg", "lead_s"), [(0, 0), (90, 0.03), (-120, 0.08)])
def test_it_fires_ahead_of_the_phase_through_the_lag_of_a_filter(phase_deg, lead_s):
    course = rhythm(1000, 10.5)[0]
    low = {"low": {"method": "filter", "from": "auxiliary", "lowpass_hz": 20}}
    at = fired(recording(course), low, **{"from": "low"}, phase_deg=phase_deg, lead_s=lead_s)
    at = at[(at > 10_000) & (at < 58_000)]
    phases = np.degrees(np.angle(afterwards(course)))[at + round(1000 * lead_s)]
    mean, spread = circular(phases - phase_deg + 180)
    assert len(at) > 25 and abs(mean - 180) < 12 and spread < 35
    assert np.diff(at).min() >= 1000


def test_it_waits_for_a_strong_rhythm():
    course, amplitude = rhythm(1000, 10)
    chosen = (fired(recording(course), amplitude_percentile=each) for each in (0, 50, 90))
    ranks = [np.mean(amplitude[:, None] < amplitude[at]) for at in chosen]
    assert ranks[0] < 0.6 < ranks[1] < 0.8 < ranks[2]


def test_the_limit_on_its_rate_and_the_condition_hold():
    course, times = rhythm(1000, 10)[0], np.arange(60_000) / 1000
    quick = {"refractory_s": 0.1, "amplitude_percentile": 0}
    assert len(fired(recording(course), **quick, max_per_minute=600)) > 250
    at = fired(recording(np.tile(course, 2)), **quick, max_per_minute=7)
    assert len(at) == 14 and (at[7:] - at[:-7]).min() >= 60_000
    at = fired(recording(course, times % 10), **quick, max_per_minute=600, when="auxiliary.b > 8")
    assert len(at) > 40 and (times[at] % 10 > 8).all()


def stage(**keys):
    settings = METHODS["trigger"].settings.model_validate(FIRE | keys)
    return build_stage(settings, Context(Layout("source", ("a",), ("misc",), ("A*m",), 1e3), None))


def pulses(it, seconds, flags=(), age_s=0):
    count = 0
    for times in np.arange(1000 * seconds).reshape(-1, 20) / 1000:
        it.now = lambda times=times: times[-1] + age_s
        block = SampleBlock(np.cos(20 * np.pi * times)[:, None], times, frozenset(flags))
        count += it.process(block).data[:, 0].sum()
    return count


def fitted(**keys):
    it = stage(amplitude_percentile=0, **keys)
    assert not pulses(it, 3)
    it.trained(it.training_job()(frozenset()))
    return it


def test_it_is_silent_while_blocks_are_flagged_or_late():
    it = fitted(phase_deg=45, lead_s=0.025)
    assert pulses(it, 6) == 4 and it.report().pulse_phase_deg == pytest.approx(45, abs=5)
    assert not pulses(it, 4, flags=[REPAIRED]) and not it.report().warnings
    assert not pulses(it, 4, age_s=0.06)
    assert it.report().late_pulses > 30 and "older than max_age_s" in it.report().warnings[0]
    assert pulses(it, 2, age_s=0.02) == 2 and not it.report().warnings


def test_a_change_of_its_settings_does_not_lift_the_limits():
    old = fitted(refractory_s=20)
    assert pulses(old, 3) == 1
    new = stage(refractory_s=20, amplitude_percentile=0, phase_deg=10)
    new.succeed(old)
    new.restore(old.arrays())
    assert not pulses(new, 18) and pulses(new, 3) == 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"channel": None}, "channel: is needed"),
        ({"when": "auxiliary.c > 0"}, "when: 'auxiliary' has no channel 'c'"),
        ({"when": "beta.a > 0"}, "when: there is no stream 'beta'"),
        ({"when": "1 >"}, "streams.fire.when"),
        ({"refractory_s": 0.01}, "refractory_s"),
    ],
)
def test_wrong_settings_are_named(keys, words):
    with pytest.raises(RtmegError, match=words):
        fired(recording(*np.ones((2, 500))), **keys)


SERVICE = """
[input]
lsl = '{name}'
[record]
start = true
[streams.fire]
method = "trigger"
from = "auxiliary"
band_hz = [8, 12]
phase_deg = 180
lead_s = 0.03
refractory_s = 0.5
amplitude_percentile = 0
max_per_minute = 120
max_age_s = 1
code = 7
"""
OUTPUTS = """
[control]
port = 0
[publish]
zmq = "tcp://127.0.0.1:*"
lsl = ["markers"]
lsl_prefix = "{name}-"
osc = "127.0.0.1:{port}"
serial = "{tty}"
serial_reset = true
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="there are no pseudo-terminals")
def test_each_pulse_reaches_every_output_and_the_report(tmp_path, stack):
    name, (box, tty) = unique(), os.openpty()
    stack.callback(os.close, tty)
    listener = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    listener.bind(("127.0.0.1", 0))
    listener.settimeout(30)
    outputs = OUTPUTS.format(name=name, port=listener.getsockname()[1], tty=os.ttyname(tty))
    service = stack.enter_context(serving(tmp_path, SERVICE.format(name=name), outputs))
    source = stack.enter_context(contextlib.closing(Sender(name, ["Oz"], 1000, "uV", "eeg"))).wait()
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-markers", timeout=30)[0])
    inlet.open_stream(30)
    client, course = service.client("markers"), 20 * np.cos(np.pi * np.arange(8000) / 50)[:, None]
    source.next_time = pylsl.local_clock() + 100  # no sample is old, however slow this machine is
    service.feed(source, course)
    count = service.status()["streams"]["fire"]["pulses"]
    assert count >= 6

    markers = [client.receive() for _ in range(count)]
    assert {(*each.labels, each.data.item()) for each in markers} == {("fire", 7)}
    for marker in markers:
        assert inlet.pull_sample(30) == (["fire"], pytest.approx(marker.timestamps[0]))
        assert OscMessage(listener.recv(1000)).params == ["fire"]
    written = bytearray()
    until(lambda: written.extend(os.read(box, 100)) or len(written) >= 2 * count)
    assert written == b"\x07\x00" * count

    os.close(box)  # as if it were unplugged
    service.feed(source, course[:1000])
    assert service.warned("did not reach")["state"] != "error"
    source.next_time = pylsl.local_clock() - 100
    count = service.status()["streams"]["fire"]["pulses"]
    service.feed(source, course[:3000])
    assert service.warned("older than max_age_s")["streams"]["fire"]["pulses"] == count

    path = service.post("recording/stop")["path"]
    assert not rtmeg("report", path, "--out", tmp_path / "page.html").returncode
    page = (tmp_path / "page.html").read_text("utf-8")
    mean, near = re.search(r"30 ms after the sample</td><td>(\d+)°.*?<td>(\d+)%", page).groups()
    assert abs(int(mean) - 180) < 10 and near == "100"


@pytest.mark.slow
def test_a_port_that_is_not_there_stops_the_service_at_its_start(tmp_path):
    outputs = OUTPUTS.format(name="x", port=9, tty=(tmp_path / "absent").as_posix())
    (tmp_path / "c.toml").write_text(SERVICE.format(name=unique()) + outputs)
    done = rtmeg("serve", tmp_path / "c.toml")
    assert done.returncode == 1 and "publish.serial: cannot open" in done.stderr
