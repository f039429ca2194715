"""What goes wrong during a recording, over real LSL and ZeroMQ."""

import contextlib
import signal
import sys

import numpy as np
import psutil
import pytest

from harness.live import Sender, collect, joined, n_samples, serving
from tests.rig import Rig

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def state(name):
    return lambda status: status["state"] == name


def test_a_source_that_starts_late_stalls_dies_and_returns_changed(tmp_path, stack):
    rig, other = Rig(tmp_path), Sender("bystander", ["a"])
    stack.callback(other.close)
    service = stack.enter_context(serving(tmp_path, rig.config()))
    client = service.client("rois")
    service.until(
        lambda status: status["state"] == "waiting" and "'bystander'" in status["message"]
    )
    assert service.http.get("/health").status_code == 503
    with contextlib.closing(rig.source()) as source:
        source.send(rig.signal[:500])
        assert not any("gap" in block.flags for block in collect(client, 500)["rois"])
        service.until(state("stalled"))
        assert service.http.get("/health").status_code == 503
        service.process.expect("stalled")
        source.send(rig.signal[500:600])
        resumed = collect(client, 100)["rois"][0]
        assert ("gap" in resumed.flags, resumed.lost, resumed.first_sample) == (True, 0, 500)
        end = source.next_time
    service.until(
        lambda status: "no LSL stream" in status["message"] and status["state"] == "stalled"
    )
    with contextlib.closing(rig.source(rig.names[::-1])) as source:
        source.next_time = end + 2
        source.send(rig.signal[600:700, ::-1])
        resumed = collect(client, 100)["rois"][0]
        assert (resumed.flags >= {"gap"}, resumed.lost, resumed.first_sample) == (True, 2000, 600)
        assert "warming_up" not in resumed.flags
    with contextlib.closing(rig.source(sfreq=500.0)) as source:
        source.send(rig.signal[:100])
        resumed = collect(client, 100)["rois"][0]
        assert resumed.flags >= {"gap", "warming_up"}
        assert (resumed.sfreq, resumed.first_sample) == (500, 700)
        assert service.status()["input"]["processed"] == 800


def test_a_hung_source_gives_way_to_its_successor(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config(rest="")) as service,
        contextlib.closing(rig.source()) as hung,
    ):
        client = service.client("raw")
        hung.send(rig.signal[:100])
        collect(client, 100)
        with contextlib.closing(rig.source()) as successor:
            successor.send(rig.signal[:100])
            assert "gap" in collect(client, 100)["raw"][0].flags


def test_faulty_channels_are_found_or_marked_and_the_output_stays_finite(tmp_path):
    rig = Rig(tmp_path)
    x = rig.signal.copy()
    x[2000:, 5], x[2100:, 6], x[2200, 7], x[2300:, 8] = np.nan, 0, np.inf, x[2300:, 8] + 1e-9
    with serving(tmp_path, rig.config()) as service, contextlib.closing(rig.source()) as source:
        client = service.client("clean")
        service.feed(source, x[:5000])
        found = {rig.names[5]: "not finite", rig.names[6]: "flat or saturated"}
        service.until(lambda status: status["bad_channels"] == found)
        service.patch(input={"bads": [rig.names[20]]})
        assert service.status()["bad_channels"] == found | {rig.names[20]: "marked"}
        source.send(x[5000:5100])
        out = joined(collect(client, 5100)["clean"])
        assert client.describe()["clean"]["bads"] == [rig.names[i] for i in (5, 6, 20)]
    assert np.isfinite(out).all()
    assert (out[2000:, 7:20].std(0) / rig.scene.unit[7:20]).max() < 8
    assert np.ptp(out[5000:, 20] - x[5000:5100, 20]) < 1e-3 * rig.scene.unit[20]


@pytest.mark.slow
def test_a_slow_subscriber_holds_nobody_up_and_counts_what_it_missed(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config("screen = false", "")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        slow, quick = service.client("raw"), service.client("raw")
        process, sizes, total = psutil.Process(service.process.child.pid), [], 0
        for _ in range(16):
            for part in np.split(rig.signal, 400):
                source.send(part, 20, speed=np.inf)
                blocks = collect(quick, len(part))["raw"]
                assert not any(block.missed for block in blocks)
                total += n_samples(blocks)
            sizes.append(process.memory_info().rss)
        assert total == 16 * 8000
        assert min(sizes[-3:]) - min(sizes[-7:-4]) < 8e6  # each round publishes 5 MB
        got = missed = 0
        while got + missed < total:
            try:
                block = slow.receive(0.5)
                got, missed = got + len(block.data), missed + block.missed
            except TimeoutError:
                source.send(rig.signal[:1])
        assert missed > 0
        assert got + missed == block.first_sample + len(block.data)


def test_the_latest_block_skips_the_queue_and_says_so(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config(rest="")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        latest, every = service.client("raw", latest=True), service.client("raw")
        source.send(rig.signal[:500])
        collect(every, 500)
        blocks = [latest.receive()]
        while blocks[-1].first_sample + len(blocks[-1].data) < 500:
            blocks.append(latest.receive())
        assert blocks[0].missed > 400
        assert sum(block.missed + len(block.data) for block in blocks) == 500
        with pytest.raises(TimeoutError, match="input flowing"):
            latest.receive(0.05)
        with pytest.raises(KeyError, match="no channel 'x'"):
            blocks[0]["x"]
        with pytest.raises(LookupError, match="no stream 'claen'"):
            service.client("claen")


@posix
@pytest.mark.parametrize(("behind", "drops"), [(1000, False), (24_000, True)])
@pytest.mark.slow
def test_a_service_that_falls_behind_catches_up_or_counts_what_it_drops(tmp_path, behind, drops):
    rig = Rig(tmp_path)
    x = np.tile(rig.signal, (4, 1))[: behind + 200]
    with (
        serving(tmp_path, rig.config("max_backlog_s = 1.5")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        client = service.client("raw")
        source.send(x[:100])
        blocks = collect(client, 100)["raw"]
        service.process.child.send_signal(signal.SIGSTOP)
        source.send(x[100:-100], 1000, speed=np.inf)
        service.process.child.send_signal(signal.SIGCONT)
        source.send(x[-100:])
        counts = service.until(lambda status: status["input"]["received"] == len(x))["input"]
        blocks += collect(client, counts["processed"] - 100)["raw"]
        assert (counts["dropped"] > 0) == drops
        assert sum(block.lost for block in blocks) == counts["dropped"]
        assert any("dropped" in warning for warning in service.status()["warnings"]) == drops
    position = 0
    for block in blocks:
        position += block.lost + len(block.data)
        assert "gap" in block.flags or not block.lost
        np.testing.assert_array_equal(
            block.data, x[position - len(block.data) : position].astype("f4")
        )
