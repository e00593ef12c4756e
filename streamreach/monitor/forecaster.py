"""From the present model sets and the latest samples to boxes and sets."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamreach.learning.models import ModelSet
from streamreach.learning.policy import Supervisor
from streamreach.monitor.anchor import Anchor, Delay
from streamreach.monitor.design import Design
from streamreach.monitor.forecast import Later
from streamreach.monitor.history import History
from streamreach.reach import rates
from streamreach.reach.bends import Bent, bent, from_pieces
from streamreach.reach.predictor import Job, box_around, cut_step, facets_of
from streamreach.reach.splitting import Split
from streamreach.reach.task import Trace
from streamreach.reach.tube import Constraint, Tube
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import TURN, whole_turns


@dataclass(slots=True)
class Reach:
    box: Floats  # (2, horizon, states)
    steps: int  # before the sets overflow
    tube: Callable[[], Tube | Bent]
    cause: str | None = None  # of that, unless they just grew
    direct: list[int] = field(default_factory=list)  # the direct models that narrowed the box
    clash: int | None = None  # a step whose direct model allows no state that the iterated one does
    remark: str | None = None  # On boxes that are finite, but may be needlessly wide.


def _extend(reach: Reach) -> None:
    """Where direct models bound steps that the iterated sets do not, the boxes stand in for the sets."""
    boxes = Tube.of_boxes(reach.box)
    if len(boxes) > reach.steps:
        reach.steps, reach.tube = len(boxes), Later(Tube.of_boxes, reach.box)
        reach.cause = reach.cause if reach.steps < reach.box.shape[1] else None


class Forecaster:
    def __init__(self, design: Design, supervisor: Supervisor, history: History) -> None:
        self._design, self._supervisor, self._history = design, supervisor, history
        self._predictor, first = design.predictors[0], design.problems[0]
        self._recentres = first.theta is not None and bool(first.movable.any())
        self._known = np.full((design.lag + design.horizon, design.states + design.inputs), np.nan)
        self._planned = False  # whether `_known` holds a plan
        self._inputs = None if design.pace is None else np.zeros((design.horizon * design.inputs, 1 + design.inputs))
        self._jobs: list[tuple[list[ModelSet], list[Job]]] = [([], [])] * len(design.problems)
        self._facets: tuple[ModelSet | None, list[Constraint]] = None, []
        # Handing over a forecast's sets takes time, so that waits until they are read, unless the last ones were.
        self._read = False  # whether a tube was made since the last forecast
        self.anchor = design.initial and Anchor(design.initial, design)

    def hindrance(self, history: History) -> str | None:
        lag = self._design.problems[0].basis.lag
        if lag >= max(history.length, 1):
            return f"the model looks back {lag} steps, and the stream has not run that long without a break"
        return None

    def reach(
        self,
        model_sets: list[ModelSet],
        z: Floats,
        plan: Floats | None,
        elapsed: int | None,
        supposed: History | None = None,
        split: bool = True,
    ) -> Reach | str:
        """Forecast from the newest sample, which is `elapsed` steps into its episode; or return why there is no
        forecast.

        With a `supposed` history it starts from the newest state of that, even where there is an initial set.
        Without `split` the set is carried whole, as a guard cannot wait for its pieces.
        """
        design, known, now, history = self._design, self._known, self._design.lag, supposed or self._history
        if now:
            why = self.hindrance(history)
            if why:
                return why
            known[:now] = history.rows[-1 - now : -1]
        known[now] = z
        if self._planned:
            known[now + 1 :], self._planned = np.nan, False
        if plan is not None:
            self._planned = True
            known[now + 1 : now + 1 + len(plan), design.states :] = plan[: design.horizon - 1]
        if design.pace is not None and self._inputs is not None:
            rates.spread(known, now, history.rows[-2], design.pace, design.input_box, self._inputs)
            if design.given:  # the kernels take a step's inputs as all known, or as all in their boxes
                known[now + 1 :][np.isnan(known[now + 1 :, design.states :]).any(axis=1)] = np.nan
        if self._recentres:
            model_sets = [
                models for learner in self._supervisor.learners() if (models := learner.models_about(z))
            ] or model_sets
        if self.anchor and not supposed:
            return self._from_anchor(self.anchor, model_sets[0], known, elapsed)
        reach = self._iterated(self._jobs_for(0, model_sets), split)
        for model in range(1, len(design.problems)):
            self._narrow(reach, model, history.length)
        if reach.direct and reach.steps < design.horizon:
            _extend(reach)
        return reach

    def _jobs_for(self, model: int, model_sets: list[ModelSet]) -> list[Job]:
        """Return a job for each model set. The jobs serve until a model set changes."""
        known, jobs = self._jobs[model]
        if known != model_sets:
            design, steps = self._design, 1 if model else self._design.horizon
            jobs = [
                design.predictors[model].job(models, design.start, self._known, design.lag, steps, self._inputs)
                for models in model_sets
            ]
            self._jobs[model] = model_sets, jobs
        return jobs

    def _iterated(self, jobs: list[Job], split: bool = True) -> Reach:
        """Return the last steps of the course, as many as the horizon has. The state lies in the union of the jobs."""
        whole, self._read = self._read or self.anchor is not None, False
        rough = None if self._planned else self._predictor.rough(jobs[0])  # a plan leaves little width to hide it in
        trace = rough or self._predictor.trace(jobs[0], whole)
        splitter, box, worst, judged = self._design.splitter if split else None, trace.box, trace, []
        if splitter:
            judged = splitter.judged(jobs[0], trace, len(jobs) == 1)
        for job in jobs[1:]:  # A trace is large, so only the first is kept.
            other = self._predictor.trace(job, False)
            box, worst = box_around([box, other.box]), other if other.steps < worst.steps else worst
            if splitter:
                judged += splitter.judged(job, other, False)
        if splitter and (pieces := splitter.split(judged)):
            return self._of_pieces(jobs, trace, pieces, splitter.budget)
        past = box.shape[1] - self._design.horizon
        if past:
            box = np.ascontiguousarray(box[:, past:])
        tube = Later(Tube.of_boxes, box) if len(jobs) > 1 else self._later(jobs[0], trace, box)
        return Reach(box, max(worst.steps - past, 0), tube, self._undefined(worst.undefined))

    def _undefined(self, node: int) -> str | None:
        return f"{self._design.problems[0].basis.name_of(node)} may be outside its domain" if node >= 0 else None

    def _later(self, job: Job, trace: Trace, box: Floats, split: Split | None = None) -> Later:
        """The job's own arrays will have changed by the time that the sets are read, so they are copied."""
        known, inputs = job.task.record.course.known.copy(), None if self._inputs is None else self._inputs.copy()
        return Later(self._tube, job, trace if len(trace.values) else None, known, inputs, box, split)

    def _of_pieces(self, jobs: list[Job], first: Trace, split: Split, budget: int) -> Reach:
        past = split.box.shape[1] - self._design.horizon
        box, steps = np.ascontiguousarray(split.box[:, past:]), max(split.steps - past, 0)
        if len(jobs) == 1 and first.steps == split.box.shape[1]:
            tube = self._later(jobs[0], first, box, split)
        else:
            tube = Later(from_pieces, split, box, self._design.settings.forecast.effort)
        outgrown = f"the set grows too fast for the {budget} pieces of forecast.pieces"
        if steps < self._design.horizon:
            causes = self._undefined(split.undefined), outgrown if split.spent or split.undefined < 0 else None
            return Reach(box, steps, tube, ", and ".join(filter(None, causes)))
        return Reach(
            box, steps, tube, remark=f"the boxes may be needlessly wide, as {outgrown}" if split.spent else None
        )

    def _from_anchor(self, anchor: Anchor, models: ModelSet, known: Floats, elapsed: int | None) -> Reach | str:
        design, angles = self._design, self._design.angles
        if elapsed is None:
            return "the start of this episode was not seen, so the initial set has no place; see forecast.first_k"
        supervisor = self._supervisor
        why = anchor.catch_up(models, elapsed, supervisor.transitions, supervisor.generations[0].birth > 0)
        if why is Delay.BEHIND:
            return why.value
        if why or anchor.overflowed:
            box = np.full((2, design.horizon, design.states), [[[-np.inf]], [[np.inf]]])
            return Reach(box, 0, Later(Tube.of_boxes, box), why.value if why else None)
        reported, known[0] = known[0, angles], np.nan
        known = np.vstack([np.full((elapsed - anchor.step, known.shape[1]), np.nan), known])
        known[0, : design.states] = 0
        jobs = [self._predictor.job(models, shape, known, 0, len(known)) for shape in anchor.shapes]
        return self._turned(jobs, known, reported) if len(angles) else self._iterated(jobs)

    def _box_of(self, jobs: list[Job]) -> Floats:
        """Return the boxes of the whole course, from pieces if the set overflows without them."""
        box, splitter = box_around([self._predictor.trace(job).box for job in jobs]), self._design.splitter
        split = splitter.split(splitter.tried(jobs)) if splitter and not np.isfinite(box).all() else None
        return split.box if split else box

    def _turned(self, jobs: list[Job], known: Floats, reported: Floats) -> Reach:
        """Move a forecast from an initial set by whole turns, so that its bounds run on from the `reported` angles.

        Where the set is so wide that several turns fit, the boxes cover them all.
        """
        design, angles, past = self._design, self._design.angles, len(known) - self._design.horizon
        now = self._box_of(jobs)[:, past - 1] if past else design.initial_box
        lo, hi = now[:, angles]
        if not np.all(hi - lo < np.inf):
            return self._iterated(jobs, split=False)  # The turn is unknown, so the boxes must stay infinite.
        slack = design.sensor[angles] + 1e-6
        least, most = np.ceil((reported - slack - hi) / TURN), np.floor((reported + slack - lo) / TURN)
        known[0, angles] = np.where(least <= most, TURN * least, whole_turns(reported - (lo + hi) / 2))
        reach = self._iterated(jobs)
        if np.any(least < most):
            reach.box[1][:, angles] += (TURN + 1e-6) * np.maximum(most - least, 0)
            reach.tube = Later(Tube.of_boxes, reach.box)
        return reach

    def _narrow(self, reach: Reach, model: int, run: int) -> None:
        design, problem, box = self._design, self._design.problems[model], reach.box
        if problem.basis.lag >= max(run, 1):
            return
        model_sets = self._supervisor.model_sets(model)
        if model_sets:
            jobs = self._jobs_for(model, model_sets)
            if cut_step(box, problem.step - 1, box_around([design.predictors[model].trace(job).box for job in jobs])):
                reach.direct.append(model)
            else:
                reach.clash = problem.step

    def _tube(
        self, job: Job, trace: Trace | None, known: Floats, inputs: Floats | None, box: Floats, split: Split | None
    ) -> Tube | Bent:
        (models, facets), self._read, design = self._facets, True, self._design
        if models is not job.models:
            self._facets = _, facets = job.models, facets_of(job.models.numbers)
        bends = design.problems[0].basis.curved and not job.start.constraints
        if bends or trace is None:
            course = job.task.record.course
            job = self._predictor.job(job.models, job.start, known, course.now, course.steps, inputs)
        plain = self._predictor.tube(facets, job, trace := trace or self._predictor.trace(job), box)
        return bent(job, trace, plain, design.settings.forecast.effort, split) if bends else plain
