"""Put a forecast together: the sets, what they rest on, what they mean for the regions, and what has happened."""

from collections.abc import Callable
from math import isnan
from typing import Any

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Supervisor
from streamreach.monitor.checks import Checker
from streamreach.monitor.design import Design
from streamreach.monitor.extent import Extent
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.forecaster import Reach
from streamreach.monitor.journal import Journal
from streamreach.monitor.sample import Sample

Summary = Callable[[list[ModelSet]], tuple[dict[str, Any], list[float] | None]]
"""It gives the assumptions that hold for any sample, and the uncertainty of these model sets."""


def _clash(step: int) -> str:
    return f"the direct and the iterated model allow no common state {step} steps ahead"


class Reporter:
    def __init__(
        self,
        name: str,
        design: Design,
        supervisor: Supervisor,
        journal: Journal,
        checker: Checker,
        summarise: Summary,
        extent: Extent,
    ) -> None:
        self._name, self._design, self._supervisor = name, design, supervisor
        self._journal, self._checker, self._summarise = journal, checker, summarise
        self._extent = extent if design.problems[0].theta is None else None  # A known model rests on no data.

    def _broken(self, head: Sample) -> str | None:
        """Return an assumption of this forecast that is known not to hold."""
        design, checker = self._design, self._checker
        if design.initial and (checker.input_left or checker.strayed):
            return f"{'an input' if checker.input_left else 'the state'} has left its set in this episode"
        if checker.outside and design.horizon > 1:
            plan = np.zeros((0, 1)) if head.plan is None else head.plan[: design.horizon - 1]
            if len(plan) < design.horizon - 1 or np.isnan(plan).any():
                return "the input is outside the set, or beyond the rate, that later inputs are assumed to keep to"
        return None

    def _fields(
        self, head: Sample, model_sets: list[ModelSet], reach: Reach | str, broken: str | None, quick: bool = False
    ) -> dict[str, Any]:
        """Return a forecast's fields, apart from those that tell what has happened.

        `reach` may be the reason why there are no sets.

        If `quick`, regions are judged by the boxes alone.
        """
        design, status = self._design, "ok"
        assumptions, uncertainty = self._summarise(model_sets)
        if head.plan is not None:
            assumptions["planned"] = min(len(head.plan), design.horizon - 1)
        if isinstance(reach, str):
            status = "falsified" if self._journal.halt else "learning"
        elif reach.clash and design.policy.action in ("halt", "tolerate"):
            status, reach = "falsified", _clash(reach.clash)
        elif reach.direct:
            radius = self._supervisor.noise_radius
            assumptions["direct"] = [design.direct[model - 1] | {"noise": radius(model)} for model in reach.direct]
        reason, lo, hi, overflow, tube, safety = None, None, None, None, None, {}
        if isinstance(reach, str):
            reason = reach
        else:
            box, tube = reach.box, reach.tube
            broken = "the direct and the iterated model contradict each other" if reach.clash else broken
            for region in design.regions:
                step = 1 if broken else region.first_risk(box, None if quick or design.responses else tube)
                safety[region.name] = {"safe": step is None, "step": step}
            box.setflags(write=False)  # the sets are made from it later
            lo, hi, overflow = box[0], box[1], reach.steps + 1 if reach.steps < design.horizon else None
            if reach.cause:
                reason = f"from step {overflow} on nothing is known, as {reach.cause}"
            elif broken and safety:
                reason = f"no region is proved safe, as {broken}"
            else:
                reason = reach.remark
        z, beyond = None if head.z is None else head.z.copy(), None
        if self._extent and not isinstance(reach, str) and z is not None:
            beyond = self._extent.left, self._extent.seen(), reach.box, z, head.plan
        return {
            "plant": self._name,
            "k": head.k,
            "episode": head.episode,
            "t": head.t,
            "status": status,
            "reason": reason,
            "x": None if z is None else z[: design.states],
            "u": None if z is None or not design.inputs or isnan(z[-1]) else z[design.states :],
            "lo": lo,
            "hi": hi,
            "overflow": overflow,
            "safety": safety,
            "assumptions": assumptions,
            "uncertainty": uncertainty,
            "_tube": tube,
            "_beyond": beyond,
        }

    def preview(self, head: Sample, model_sets: list[ModelSet], reach: Reach | str) -> Forecast:
        """Return the forecast from a sample that is only supposed."""
        return Forecast(
            **self._fields(head, model_sets, reach, None), state_left=False, input_left=False, skipped=0, events=()
        )

    def forecast(
        self,
        head: Sample,
        model_sets: list[ModelSet],
        reach: Reach | str,
        likely: dict[str, Any] | None,
        command: dict[str, Any] | None = None,
    ) -> Forecast:
        design, journal, checker = self._design, self._journal, self._checker
        fields = self._fields(
            head, model_sets, reach, self._broken(head) if design.regions else None, command is not None
        )
        if not isinstance(reach, str) and reach.clash:
            journal.note("clash", head, step=reach.clash, text=_clash(reach.clash))
        if not isinstance(reach, str) and fields["status"] == "ok":
            checker.expect(reach.box, 1 if command else design.horizon)  # a guard's plan is not meant to be kept
        fields["events"], fields["skipped"] = journal.hand_over()
        fields["state_left"], fields["input_left"], checker.state_left = checker.state_left, checker.input_left, False
        checker.input_left &= design.initial is not None  # an initial set's course stays void for the episode
        fields["likely"], fields["command"] = likely, command
        return Forecast._of(fields)
