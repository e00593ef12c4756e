"""What all candidates of one calibration share: the log, its split, and the way in which they are tried."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamreach.calibration import trial as trials
from streamreach.calibration.diagnosis import Findings
from streamreach.calibration.draft import Draft
from streamreach.calibration.excitation import Excitation, excitation_of
from streamreach.calibration.record import Record
from streamreach.calibration.result import Calibration
from streamreach.calibration.trial import Trial
from streamreach.monitor.design import Design
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask


@dataclass
class Job:
    settings: Settings  # As the user gave them.
    record: Record
    margin: float
    split: int  # The first held-out row.
    done: Callable[[float], None]  # It is told the share of the work that is done.
    common: Draft  # With the changes that do not depend on the model.
    dropped: dict[str, str] = field(default_factory=dict)

    def draft(self) -> Draft:
        return deepcopy(self.common)

    @cached_property
    def ranges(self) -> Floats:
        states = self.record.z[:, : self.record.n]
        return np.nanmax(states, axis=0) - np.nanmin(states, axis=0)

    @cached_property
    def excitation(self) -> Excitation:
        return excitation_of(self.record, self.settings.plant.inputs)

    @cached_property
    def trivial(self) -> Floats:
        """Return the width of the trivial band at each step.

        An oscillation returns to its start after each period, where the band is narrow by coincidence. Such a step gets
        the widest band of the steps before it.
        """
        changes = (self.record.changes(step, self.split) for step in range(1, self.settings.forecast.horizon + 1))
        bands = np.array([np.ptp(rows, axis=0) if len(rows) else np.full(self.record.n, np.nan) for rows in changes])
        widest = np.maximum.accumulate(bands)
        return np.where(widest > 2 * bands, widest, bands)

    def tried(self, draft: Draft, margin: float, **sections: Any) -> Trial | None:
        """Run the engine on the log with these further sections, and judge its forecasts of the held-out rows."""
        falsified = {"policy": "widen", "margin": margin, "outliers": 0, "recover": bool(sections.get("response"))}
        settings = draft.settings(falsified=falsified, forecast={"initial": None, "pieces": 1}, region=[], **sections)
        return trials.trial(Design(settings), self.record, self.split)

    def result(self, draft: Draft, margin: float, findings: Findings, trial: Trial | None, moved: Mask) -> Calibration:
        transitions = len(self.record.starts(1))
        return Calibration(
            draft.changes,
            margin,
            transitions,
            findings,
            trial,
            self.trivial,
            self.ranges,
            moved,
            self.excitation,
            self.dropped,
        )
