"""Put a forecast together: the sets, what they rest on, what they mean for the regions, and what has happened."""

from math import isnan
from typing import Any

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Supervisor
from streamreach.monitor.checks import Checker
from streamreach.monitor.design import Design
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.forecaster import Reach
from streamreach.monitor.journal import Journal
from streamreach.monitor.sample import Sample


class Reporter:
    def __init__(self, name: str, design: Design, supervisor: Supervisor, journal: Journal, checker: Checker) -> None:
        self._name, self._design, self._supervisor = name, design, supervisor
        self._journal, self._checker = journal, checker
        self._summary: tuple[ModelSet | None, dict[str, Any], list[float] | None] = None, {}, None

    def _summarise(self, lanes: list[ModelSet]) -> tuple[dict[str, Any], list[float] | None]:
        """The assumptions that hold for any sample, and the model's uncertainty. They change only with the models."""
        (models, lasting, uncertainty), supervisor = self._summary, self._supervisor
        if len(lanes) != 1 or lanes[0] is not models or self._journal.events:
            lasting = self._design.assumptions | {"noise": supervisor.noise_radius()}
            if supervisor.policy.outliers:
                lasting["outliers"] = max(len(supervisor.learners()) - 1, 0)
            doubts = [lane.doubt for lane in lanes]
            uncertainty = (doubts[0] if len(doubts) == 1 else np.max(doubts, axis=0)).tolist() if lanes else None
            self._summary = lanes[0] if lanes else None, lasting, uncertainty
        return lasting | {"transitions": supervisor.transitions}, uncertainty

    def _broken(self, head: Sample, reach: Reach) -> str | None:
        """An assumption of this forecast that is known not to hold."""
        design, checker = self._design, self._checker
        if reach.clash:
            return "the direct and the iterated model contradict each other"
        if design.initial and (checker.input_left or checker.strayed):
            return f"{'an input' if checker.input_left else 'the state'} has left its set in this episode"
        if checker.outside and design.horizon > 1:
            plan = np.zeros((0, 1)) if head.plan is None else head.plan[: design.horizon - 1]
            if len(plan) < design.horizon - 1 or np.isnan(plan).any():
                return "the input is outside the set, or beyond the rate, that later inputs are assumed to keep to"
        return None

    def forecast(
        self, head: Sample, lanes: list[ModelSet], reach: Reach | str, likely: dict[str, Any] | None
    ) -> Forecast:
        """`reach` may be the reason why there are no sets."""
        design, journal, checker, status = self._design, self._journal, self._checker, "ok"
        assumptions, uncertainty = self._summarise(lanes)
        if head.plan is not None:
            assumptions["planned"] = min(len(head.plan), design.horizon - 1)
        if isinstance(reach, str):
            status = "falsified" if journal.halt else "learning"
        elif reach.direct or reach.clash:
            radius = self._supervisor.noise_radius
            if reach.direct:
                assumptions["direct"] = [design.direct[model - 1] | {"noise": radius(model)} for model in reach.direct]
            if reach.clash:
                text = f"the direct and the iterated model allow no common state {reach.clash} steps ahead"
                journal.note("clash", head, step=reach.clash, text=text)
                if design.policy.action in ("halt", "tolerate"):
                    status, reach = "falsified", text
        reason, lo, hi, overflow, tube, safety = None, None, None, None, None, {}
        if isinstance(reach, str):
            reason = reach
        else:
            box, tube = reach.box, reach.tube
            checker.expect(box)
            broken = self._broken(head, reach) if design.regions else None
            for region in design.regions:
                step = 1 if broken else region.first_risk(box, tube)
                safety[region.name] = {"safe": step is None, "step": step}
            box.setflags(write=False)  # the sets are made from it later
            lo, hi, overflow = box[0], box[1], reach.steps + 1 if reach.steps < design.horizon else None
            if reach.cause:
                reason = f"from step {overflow} on nothing is known, as {reach.cause}"
            elif broken:
                reason = f"no region is proved safe, as {broken}"
        events, skipped = journal.hand_over()
        state_left, input_left, checker.state_left = checker.state_left, checker.input_left, False
        checker.input_left &= design.initial is not None  # an initial set's course stays void for the episode
        z = None if head.z is None else head.z.copy()
        return Forecast(
            plant=self._name,
            k=head.k,
            episode=head.episode,
            t=head.t,
            status=status,
            reason=reason,
            x=None if z is None else z[: design.states],
            u=None if z is None or not design.inputs or isnan(z[-1]) else z[design.states :],
            lo=lo,
            hi=hi,
            overflow=overflow,
            safety=safety,
            assumptions=assumptions,
            uncertainty=uncertainty,
            state_left=state_left,
            input_left=input_left,
            skipped=skipped,
            events=events,
            likely=likely,
            _tube=tube,
        )
