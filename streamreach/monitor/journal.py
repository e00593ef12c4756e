"""What has happened to a plant: counts, and the events that wait for the next forecast."""

from collections import Counter, deque
from typing import Any

import numpy as np

from streamreach.learning.policy import Verdict
from streamreach.monitor.forecast import Event
from streamreach.monitor.sample import Sample

EVENTS = 32  # most events that wait for the next forecast


class Journal:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.events: deque[Event] = deque(maxlen=EVENTS)
        self.halt: str | None = None  # why the plant is falsified for good
        self.hindrance = ""  # what last spoilt a transition
        self.alarms = 0  # how often the data have contradicted an assumption that proofs rest on
        self.unanswered = 0  # samples since the last forecast

    def note(self, kind: str, sample: Sample, **details: Any) -> None:
        self.counts[kind] += 1
        self.events.append({"kind": kind, "k": sample.k, "episode": sample.episode, **details})

    def note_verdict(self, verdict: Verdict, sample: Sample, states: list[str]) -> None:
        if verdict.contradiction is None:
            self.note("recovered", sample, text="the plant has changed; what was learnt before that is dropped")
            return
        (face, bound, least, enough), problem = verdict.contradiction, verdict.learner.problem
        details: dict[str, Any] = {"step": problem.step, "action": verdict.action}
        what = "the side information and the data contradict each other"
        if face >= 0:
            direction = problem.noise.normals[face] @ problem.noise.unmix
            main = int(np.abs(direction).argmax())
            scale = abs(float(direction[main]))
            details |= {"state": states[main], "bound": bound / scale, "least": least / scale, "enough": enough / scale}
            if np.count_nonzero(direction) > 1:
                details["direction"] = (direction / direction[main]).tolist()
            where = f"the direction {details['direction']}" if "direction" in details else states[main]
            what = (
                f"no model explains {where}{f' {problem.step} steps ahead' if problem.step > 1 else ''} within a noise "
                f"radius of {bound / scale:.4g}; at least {least / scale:.4g} is needed, "
                f"and {enough / scale * 1.001:.4g} would have been enough"
            )
            if verdict.action == "widen" and "direction" not in details:
                what += f"; the bound is now {verdict.learner.noise.radius[main]:.4g}"
        self.note("falsified", sample, **details, text=what)
        if verdict.action == "halt":
            self.halt = f"at k = {sample.k}, {what}"

    def hand_over(self) -> tuple[tuple[Event, ...], int]:
        """Return the events since the last forecast, and how many samples were skipped."""
        events, skipped, self.unanswered = tuple(self.events), max(self.unanswered - 1, 0), 0
        if events:
            self.events.clear()
        if skipped:
            self.counts["skipped"] += skipped
        return events, skipped
