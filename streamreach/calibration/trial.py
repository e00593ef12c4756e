"""Replay a log under bounds that were fitted to its earlier rows, and judge the forecasts of its later ones."""

from typing import NamedTuple

import numpy as np

from streamreach.calibration.record import Record
from streamreach.formats.logs import with_plans
from streamreach.monitor.design import Design
from streamreach.monitor.response_engine import engine_of
from streamreach.monitor.sample import Sample
from streamreach.monitor.settings import Settings
from streamreach.monitor.warmup import warm_up
from streamreach.sets.rounding import Floats, Ints

ROWS = 6000  # the latest rows that are replayed
LIKELY_ROWS = 2000  # before the held-out ones, from which the likely box learns
PROBES = 300  # forecasts that are judged


class Trial(NamedTuple):
    """Boxes are for the horizon, with shape (2, forecasts, n), and angles in them are unwrapped as in the record."""

    rows: Ints  # that the forecasts start from
    actual: Floats
    boxes: Floats
    likely: Floats  # NaN where there is none
    widths: Floats  # (horizon, n), medians
    unplanned: Floats  # (n,), the median at the horizon without a plan
    covered: float
    widened: int

    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval for the coverage. Forecasts that overlap in time count as one."""
        count, share, z = max(min(len(self.rows), np.ptp(self.rows) / len(self.widths)), 1), self.covered, 1.96
        spread = z * np.sqrt(share * (1 - share) / count + (z / count) ** 2 / 4)
        lo, hi = (share + z * z / (2 * count) + np.array([-spread, spread])) / (1 + z * z / count)
        return float(lo), float(hi)


def trial(design: Design, record: Record, split: int) -> Trial | None:
    """Try the model on the rows after `split`. Return None if no forecast from them could be judged."""
    warm_up([design])
    engine, horizon, first = (
        engine_of(design, offline=False),
        design.horizon,
        max(len(record.z) - ROWS * (1 + bool(design.responses)), 0),
    )
    every_start, ends = record.pairs(horizon)
    starts = every_start[every_start >= split]
    probes, before = set(starts[:: len(starts) // PROBES + 1].tolist()), 0
    tracker = engine.tracker
    rows, boxes, likely, unplanned = [], [], [], []
    for row, sample in enumerate(with_plans(design.settings, record.samples[first:]), first):
        engine.tracker = tracker if row >= split - LIKELY_ROWS else None
        engine.observe(sample)
        before = engine.counts["falsified"] if row < split else before
        if row in probes and (forecast := engine.forecast()).lo is not None:
            turns, band = (record.z[row] - sample.z)[: record.n], forecast.likely
            rows.append(row)
            boxes.append(np.array([forecast.lo, forecast.hi]) + turns)
            likely.append(
                np.array([band["lo"][-1], band["hi"][-1]]) + turns if band else np.full((2, record.n), np.nan)
            )
            engine.observe(sample._replace(plan=None))  # a duplicate, from which nothing is learnt
            free = engine.forecast()
            if free.lo is not None and free.hi is not None:
                unplanned.append(free.hi[-1] - free.lo[-1])
    if not unplanned:
        return None
    (lo, hi), actual = np.stack(boxes, axis=1), record.z[ends[np.searchsorted(every_start, rows)], : record.n]
    return Trial(
        rows=np.array(rows),
        actual=actual,
        boxes=np.array([lo[:, -1], hi[:, -1]]),
        likely=np.stack(likely, axis=1),
        widths=np.median(hi - lo, axis=0),
        unplanned=np.median(unplanned, axis=0),
        covered=float(
            np.all((lo[:, -1] - design.sensor <= actual) & (actual <= hi[:, -1] + design.sensor), axis=1).mean()
        ),
        widened=engine.counts["falsified"] - before,
    )


def from_initial_set(settings: Settings, record: Record) -> Trial | None:
    """Learn the whole log, and forecast from `forecast.initial`. Only the widths of the result mean anything."""
    design = Design(settings)
    warm_up([design])
    engine = engine_of(design, offline=False)
    for sample in record.samples[-ROWS:]:
        engine.observe(sample)
    start = np.r_[design.initial_box.mean(axis=0), np.full(design.inputs, np.nan)]
    engine.break_stream()
    engine.observe(Sample(start, settings.forecast.first_k, "from the initial set"))
    forecast = engine.forecast()
    if forecast.lo is None or forecast.hi is None:
        return None
    nothing, widths = np.zeros((2, 0, record.n)), forecast.hi - forecast.lo
    return Trial(np.zeros(1, int), nothing[0], nothing, nothing, widths, widths[-1], 1.0, 0)
