"""The status as Prometheus metrics."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rtmeg.live.runtime import State
from rtmeg.web.status import Status

STREAM_GAUGES = {
    "rank_removed": ("rank_removed", "Components removed"),
    "power_removed_db": ("power_removed_db", "Power removed from the window"),
    "spared": ("spared_components", "Components that the guard kept"),
    "operator_age_s": ("operator_age_seconds", "Input since the operator was fitted"),
    "refit_duration_s": ("refit_duration_seconds", "Duration of the last refit"),
    "revision": ("revision", "Revision of the operator"),
}


class _Snapshot(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        source, worker, latency = status.input, status.worker, status.latency
        state = GaugeMetricFamily("rtmeg_state", "1 for the present state", labels=["state"])
        for name in get_args(State):
            state.add_metric([name], name == status.state)
        yield state
        for name, text, count in (
            ("samples_received", "Samples taken from LSL", source.received),
            ("samples_dropped", "Samples received but not processed", source.dropped),
            ("samples_missing", "Samples that the source skipped", source.missing),
            ("gaps", "Gaps in the input", source.gaps),
            ("refits", "Refits", worker.refits),
            ("refit_failures", "Refits that failed or hung", worker.failures),
        ):
            yield CounterMetricFamily(f"rtmeg_{name}", text, count)
        for name, text, value in (
            ("data_age_seconds", "Age of the newest sample", source.data_age_s),
            ("backlog_seconds", "Input that waits", source.backlog_s),
            (
                "latency_median_seconds",
                "Arrival to publication",
                latency.median_ms / 1e3 if latency else None,
            ),
            (
                "latency_p99_seconds",
                "Arrival to publication",
                latency.p99_ms / 1e3 if latency else None,
            ),
            (
                "head_distance_meters",
                "The head from its starting or reference position",
                status.head.distance_mm / 1e3 if status.head else None,
            ),
            ("bad_channels", "Bad channels", len(status.bad_channels)),
            ("recording", "1 while recording", status.recording.active),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"rtmeg_{name}", text, value)
        for key, (name, text) in STREAM_GAUGES.items():
            family = GaugeMetricFamily(f"rtmeg_{name}", text, labels=["stream"])
            for stream, figures in status.streams.items():
                if (value := figures.figure(key)) is not None:
                    family.add_metric([stream], value)
            yield family
        family = GaugeMetricFamily("rtmeg_cosine", "Principal angles", labels=["stream", "index"])
        for stream, figures in status.streams.items():
            for index, cosine in enumerate(figures.figure("cosines") or ()):
                family.add_metric([stream, str(index)], cosine)
        yield family


def render(status: Status) -> bytes:
    return generate_latest(_Snapshot(status))
