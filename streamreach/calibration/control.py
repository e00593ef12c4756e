"""Choose a model for a guard: the one whose tube under feedback uses least of the limits.

Each is judged with its noise and its doubt doubled, which tells against large terms that nearly cancel.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamreach.calibration.bounds import Bound, bound_of, fit
from streamreach.calibration.draft import Draft
from streamreach.calibration.options import Options
from streamreach.calibration.record import Record
from streamreach.guard.propose import gains
from streamreach.guard.propose.linear import linearised, resting_point
from streamreach.guard.propose.nominal import without_uncertainty
from streamreach.guard.spec import FilterSpec
from streamreach.guard.verify.closed_loop import ClosedLoop
from streamreach.guard.verify.influence import unsteered
from streamreach.learning.learner import FIRST, Learner
from streamreach.learning.models import ModelSet
from streamreach.learning.problem import Problem
from streamreach.monitor.design import Design
from streamreach.monitor.guarding import filter_spec_of
from streamreach.monitor.problems import one_step_problem
from streamreach.monitor.settings import Settings
from streamreach.sets.cpz import CPZ

LOOSER = 2.0
# Slack in a bound lets in more models, and their doubt feeds on itself in a long tube. So the bound for learning has
# little, and the margin that was asked for goes into the guard's proofs alone.
SLACK = 1.03
HOPELESS = 4.0  # times the tube without doubt: beyond that the guard goes by the central model anyway
STANDOFF = 0.05
LEAST = 1e-3  # of a state's largest change: the floor of its bound, as a guard will take it where the log has not been
TELLING = 25  # transitions for each state, those with the largest residuals, that a trial model set learns from
SPREAD = 100  # and that many more from all over the log
TRIALS = 60  # most models that are judged
RIVAL, SIMPLER = 0.8, 1.02  # the share of the score under which other terms, and fewer, are taken
Rows = list[list[str]]


def known_of(draft: Draft, record: Record) -> dict[str, list[float]]:
    """Return the range of each signal in the log, to three digits of its width."""
    settings, found = draft.settings(), {}
    plant, pose = settings.plant, settings.body.pose if settings.body else []
    for name, lo, hi in zip(plant.signals, np.nanmin(record.z, axis=0), np.nanmax(record.z, axis=0), strict=True):
        if hi > lo and name not in [*plant.angles, *pose]:
            digits = 2 - int(np.floor(np.log10(hi - lo)))
            found[name] = [round(float(lo), digits), round(float(hi), digits)]
    return found


def on_off_of(settings: Settings, record: Record) -> list[str]:
    """Return the commanded inputs that the log shows only at 0 and 1, if those are also their limits."""
    limits, names = settings.forecast.inputs, settings.plant.inputs
    if limits is None or limits.lo is None or settings.forecast.rate is not None or settings.body:
        return []
    lo, hi = (np.zeros(len(names)) + np.array(side) for side in (limits.lo, limits.hi))
    fallback = settings.guard.fallback or lo
    return [
        name
        for name, values, *ends, rest in zip(names, record.z[:, record.n :].T, lo, hi, fallback, strict=False)
        if name in settings.chosen and rest in ends and np.unique(values[~np.isnan(values)]).tolist() == ends == [0, 1]
    ]


def floored(bound: Bound, record: Record) -> Bound:
    return bound._replace(floor=np.maximum(bound.floor, LEAST * np.abs(record.changes(1)).max(axis=0)))


def _learnt(problem: Problem, record: Record) -> ModelSet | None:
    """Learn the model set from the few transitions that shape it."""
    (starts, terms, targets), learner = record.transitions(problem), Learner(problem)
    picks = [np.linspace(0, len(starts) - 1, SPREAD).astype(int)]
    for used, target in zip(problem.term_mask, targets.T, strict=True):
        picks.append(np.argsort(-np.abs(target - terms[:, used] @ fit(terms[:, used], target)[0]))[:TELLING])
    offsets, signals = problem.basis.graph.variables.T
    for start in starts[np.concatenate(picks)]:
        if learner.learn(np.r_[record.z[start + offsets, signals], record.z[start + 1, : record.n]]):
            return None
    if learner.store is None or learner.settle(learner.store, FIRST * problem.budget):
        return None
    return learner.models


class Judge:
    def __init__(self, draft: Draft, record: Record) -> None:
        self._draft, self._record = draft, record
        self._states, self._middle = draft.settings().plant.states, np.nanmedian(record.z, axis=0)[: record.n]
        self._spec = filter_spec_of(Design(draft.settings(model=self.model([[]] * record.n))))
        self.scores: dict[str, float] = {}

    def model(self, rows: Rows) -> dict[str, Any]:
        """Each row has a constant to learn, as a load may change it."""
        return {
            "change": True,
            "terms": {state: [*terms, "1"] for state, terms in zip(self._states, rows, strict=True)},
        }

    def spec(self, rows: Rows) -> FilterSpec:
        return replace(self._spec, problem=one_step_problem(self._draft.settings(model=self.model(rows))))

    def score(self, rows: Rows) -> float:
        key = repr(rows)
        if key not in self.scores:
            self.scores[key] = self._score(self.spec(rows)) if len(self.scores) < TRIALS else np.inf
        return self.scores[key]

    def _score(self, spec: FilterSpec) -> float:
        radius = np.array(
            floored(bound_of(spec.problem, self._record, False), self._record).with_margin(SLACK)["radius"]
        )
        spec = replace(spec, problem=replace(spec.problem, process=CPZ.box(-radius, radius)))
        models = _learnt(spec.problem, self._record)
        if models is None:
            return np.inf
        loop, whole, central = ClosedLoop(spec), spec.nominal(models), spec.nominal(without_uncertainty(models))
        try:
            with np.errstate(all="ignore"):
                z = resting_point(loop, central, self._middle)
                sure, doubtful = (
                    gains.least_use(linearised(loop, model, z, LOOSER), spec.lag) for model in (central, whole)
                )
                return sure * min(doubtful / sure, HOPELESS) ** 0.5 if 0 < sure < np.inf else np.inf
        except np.linalg.LinAlgError:
            return np.inf


def limited(spec: FilterSpec) -> list[int]:
    """Return the states that a region names."""
    return [at for at in range(spec.problem.states) if any(region.polytope.A[:, at].any() for region in spec.regions)]


def _steered(rows: Rows, judge: Judge, options: Options) -> Rows:
    """Return the rows with a term added for each limited state that no input reaches, where the log shows one that
    would.
    """
    for _ in range(len(rows)):
        spec = judge.spec(rows)
        signals, loose = spec.problem.basis.signals, unsteered(spec, range(len(rows)))
        if not set(loose) & {signals[at] for at in limited(spec)}:
            break
        steering = {*spec.signals.tolist(), *(at for at in range(len(rows)) if signals[at] not in loose)}
        states = sorted((signals.index(name) for name in loose), key=lambda at: at not in limited(spec))
        found = ((at, text) for at in states if (text := options.clearest(at, rows[at], steering)))
        added = next(found, None)
        if added is None:
            break
        rows = _with(rows, added[0], [*rows[added[0]], added[1]])
    return rows


def _with(rows: Rows, state: int, terms: list[str]) -> Rows:
    return [*rows[:state], terms, *rows[state + 1 :]]


def chosen(draft: Draft, record: Record, done: Callable[[float], None]) -> dict[str, Any]:
    """Choose the config's model.

    Each state that matters tries its other options, and then tries to do without a term.
    """
    judge, options = Judge(draft, record), Options(draft.settings().plant, record)
    offered = [options.of(state) for state in range(record.n)]
    rows = _steered([offer[0] for offer in offered], judge, options)
    spec = judge.spec(rows)
    states = limited(spec)
    if not states:
        return judge.model(rows)
    loose = set(unsteered(spec, states))

    def changes(state: int) -> Iterator[tuple[Rows, float]]:
        yield from ((_steered(_with(rows, state, terms), judge, options), RIVAL) for terms in offered[state][1:])
        for term in list(rows[state]):
            if term in rows[state]:
                yield _with(rows, state, [other for other in rows[state] if other != term]), SIMPLER

    for state in [*states, *(at for at in range(record.n) if at not in states)]:
        done(len(judge.scores) / TRIALS)
        for other, share in changes(state) if state in ClosedLoop(judge.spec(rows)).relevant else ():
            if not options.is_faithful(state, other[state]):
                continue
            if set(unsteered(judge.spec(other), states)) <= loose and judge.score(other) < share * judge.score(rows):
                rows = other
    return judge.model(rows)
