"""The runtime's counts in Prometheus's text format. They are gathered when asked for, never for a sample."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamreach.runtime.service import Service

TOTALS = {
    "samples": "Samples taken in",
    "transitions": "Transitions learnt from",
    "forecasts": "Forecasts published",
    "skipped": "Samples learnt from but not answered",
}
PASSED_OVER = ("malformed", "oversized", "refused", "retained", "dropped", "failed")


class _Counts(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, now = self._service, time.monotonic()
        totals = {
            kind: CounterMetricFamily(f"streamreach_{kind}", text, labels=["plant"]) for kind, text in TOTALS.items()
        }
        events = CounterMetricFamily("streamreach_events", "Events by kind", labels=["plant", "kind"])
        status = GaugeMetricFamily("streamreach_status", "1 for the present status", labels=["plant", "status"])
        age = GaugeMetricFamily("streamreach_sample_age_seconds", "Time since the last sample", labels=["plant"])
        for name, plant in service.plants.items():
            for kind, family in totals.items():
                family.add_metric([name], plant.engine.counts[kind])
            for kind in sorted(plant.engine.counts.keys() - totals.keys()):
                events.add_metric([name, kind], plant.engine.counts[kind])
            if plant.joiner:
                events.add_metric([name, "unmatched"], plant.joiner.unmatched)
            status.add_metric([name, plant.engine.status], 1)
            if plant.received_at is not None:
                age.add_metric([name], now - plant.received_at)
        yield from (*totals.values(), events, status, age)
        passed = CounterMetricFamily("streamreach_passed_over", "Messages passed over, by reason", labels=["reason"])
        for reason in PASSED_OVER:
            passed.add_metric([reason], service.dispatcher.counts[reason])
        yield passed
        up = GaugeMetricFamily("streamreach_link_up", "1 while connected or bound", labels=["link", "address"])
        lost = CounterMetricFamily("streamreach_link_losses", "Connections lost", labels=["link", "address"])
        for number, link in enumerate(service.links):
            up.add_metric([str(number), link.address], link.up.is_set())
            lost.add_metric([str(number), link.address], link.losses)
        unsent = sum(outlet.dropped for outlet, _, _ in service.dispatcher.outlets)
        yield from (up, lost, CounterMetricFamily("streamreach_unsent", "Messages that no broker took", unsent))
        yield CounterMetricFamily("streamreach_busy_seconds", "Time spent in monitors", service.dispatcher.busy_seconds)
        yield GaugeMetricFamily("streamreach_plants", "Plants served", len(service.plants))
        keeper = service.keeper
        if keeper:
            yield GaugeMetricFamily("streamreach_state_failing", "1 while state cannot be saved", bool(keeper.fault))
            yield GaugeMetricFamily("streamreach_state_round_seconds", "Time of the last save", keeper.round_seconds)


def exposition(service: Service) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Counts(service))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
