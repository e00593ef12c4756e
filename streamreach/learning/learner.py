"""One model set, kept up with a stream of transitions in flat time and memory."""

import numpy as np

from streamreach.compiling.handles import Handle, Held
from streamreach.learning import excitation, frames, inequalities, polytopes, transitions
from streamreach.learning.absorbing import Study, absorb, hold
from streamreach.learning.contradictions import Contradiction, measured, without_rank
from streamreach.learning.models import ModelSet, snapshot
from streamreach.learning.polytopes import CUT, EMPTY
from streamreach.learning.problem import Problem
from streamreach.learning.store import Inequalities, Store
from streamreach.learning.transitions import Law, allowance
from streamreach.learning.whitening import whiten
from streamreach.sets.rounding import Floats

SETTLE = 64  # most transitions for which forecasts use the previous frame while the new box is tightened
GLITCH = 30  # times a signal's usual deviation
RECENT = 64  # of so many transitions, one may be too recent to show in a forecast
EAGER = 100  # transitions, up to which every cut shows in the next forecast
FIRST = 60  # times the budget of one sample, for the rare steps that start a box afresh
CALL = 30_000  # multiply-adds that take as long as a call of a kernel


def without_glitches(rows: Floats) -> Floats:
    """Return the rows in which no number lies very far from those of the other rows."""
    deviations = np.abs(rows - np.median(rows, axis=0))
    usual = np.array([np.median(column[column > 0]) if column.any() else np.inf for column in deviations.T])
    return rows[np.all(deviations <= GLITCH * usual, axis=1)]


class Learner:
    """Buffers transitions until they bound the model, then intersects every further one into the model set."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count = problem, 0
        self.waiting: list[Floats] = []  # for the rank condition, for a batch to fill, or for their turn to cut
        self.next_try, self.leverage, self._settling = 0, 0.0, 0
        self._models: ModelSet | None = None
        self._outdated = False  # whether the store has been cut since; the older model set is wider, and still valid
        self._held: Held[Study] | None = None
        self._in_batches = problem.pseudoinverse and problem.theta is None
        self._nothing = np.full(problem.width, np.nan)  # in place of a transition, for upkeep alone
        self._why: tuple[int, str] = (-1, "")
        self.assume(np.zeros(problem.states), np.zeros(len(problem.basis.variables)), np.zeros(problem.states))
        self.store: Store | None = None if problem.theta is None else frames.known(problem, self.origin)

    def assume(self, extra: Floats, origin: Floats, slop: Floats) -> None:
        """Set the assumptions: the `extra` noise from widening, the `origin` of the variables, and the `slop` of
        `_plant_rounding`.
        """
        problem, self.extra, self.origin, self.slop = self.problem, extra, origin, slop
        self.noise = noise = problem.noise.widened(extra) if extra.any() else problem.noise
        whole, faces = noise.widened(slop) if slop.any() else noise, len(noise.normals) if problem.joint else len(extra)
        self._fresh, self._facts = whole.fresh, frames.pinned(problem, origin)
        self._law = Law(
            graph=problem.basis.graph,
            picks=problem.picks,
            origin=origin,
            grain=problem.grain,
            sensor=problem.for_variables(problem.sensor),
            noisy=bool(problem.sensor.any()),
            mix=noise.mix,
            unmix=noise.unmix,
            unmix_size=noise.unmix_size,
            unmix_error=noise.unmix_error,
            spill=noise.unmix_size @ np.abs(noise.mix),
            normals=noise.normals[:faces].copy(),
            ranges=whole.ranges[:, :faces].copy(),
        )

    @property
    def models(self) -> ModelSet | None:
        """Return the current model set, or None while it is unbounded."""
        if self._models is None and self.store is not None:
            self._models = ModelSet(
                self.problem, self.noise, self._fresh, *snapshot(self._study(self.store), self.count)
            )
        return self._models

    def models_about(self, z: Floats) -> ModelSet | None:
        """Return a known polynomial model, measured from the signals `z`.

        Far from its origin its terms nearly cancel.
        """
        problem, noise = self.problem, self.noise
        assert problem.theta is not None
        origin = np.nan_to_num(z)[problem.basis.graph.variables[:, 1]] * problem.movable
        with np.errstate(all="ignore"):
            sizes = np.abs(problem.theta) @ np.nan_to_num(np.abs(problem.basis(2 * origin)) * problem.basis.monomial)
        if not sizes.max() < 1e100:
            return self.models
        fresh = self._fresh + allowance(*problem.term_mask.shape) * noise.unmix_size @ sizes  # the plant's own rounding
        study = Study(self._law._replace(origin=origin), frames.known(problem, origin))
        return ModelSet(problem, noise, fresh, *snapshot(hold(study), self.count))

    def extremes(self) -> Floats:
        """Return the variables of the transitions that shape the model set."""
        assert self.store is not None
        return np.vstack([self.store.behind(block) for block in range(len(self.store.box))])[:, : -self.problem.states]

    def _study(self, store: Store) -> Handle[Study]:
        if self._held is None or self._held.record.store is not store or self._held.record.law is not self._law:
            self._held = Held(hold, Study(self._law, store))
        return self._held.handle

    @property
    def reason(self) -> str:
        """Return why there is no model set yet."""
        problem = self.problem
        needed = max(problem.batch, problem.size)
        if len(self.waiting) < needed:
            so_far = "have arrived" if len(self.waiting) == self.count else "are usable"
            return f"{len(self.waiting)} of at least {needed} transitions {so_far}"
        if self._why[0] != self.next_try:
            regressors = self._regressors(np.array(self.waiting))
            found = (excitation.first_dependent(problem.basis, column, regressors) for column in problem.columns)
            weak = "the measurement noise" if problem.sensor.any() else "rounding error"
            self._why = (
                self.next_try,
                next(
                    (dependent[1] for dependent in found if dependent),
                    f"the signals vary too little beside {weak} to bound the model",
                ),
            )
        return self._why[1]

    def _regressors(self, data: Floats) -> Floats:
        return self.problem.basis(data[:, : -self.problem.states], self.origin)

    def learn(self, transition: Floats) -> Contradiction | None:
        """After a contradiction the model set is void until `widen` succeeds."""
        problem, store = self.problem, self.store
        self.count += 1
        if store is None:
            return self._buffer(transition)
        if self._in_batches:  # a batch may move the store to a new frame
            return self._buffer(transition) or self._absorb(self.store or store, self._nothing, 0, problem.budget)[0]
        if self.waiting and (found := self._catch_up(store, problem.burst * problem.budget)):
            return found
        found = self._absorb(store, transition, problem.exact, problem.budget, new=True)[0]
        if found:
            return found
        if self.leverage > problem.size and problem.theta is None:  # the data have doubled, or turned
            return self._reframe(store)
        return None

    def _absorb(
        self, store: Store, transition: Floats, exact: int, budget: int, new: bool = False
    ) -> tuple[Contradiction | None, int]:
        """Intersect with a transition. Return any contradiction, and the work that it took."""
        problem, count = self.problem, self.count
        outcome, face, gap, leverage, work = absorb(
            self._study(store), transition, new, count, exact, budget, problem.burst
        )
        if outcome == EMPTY:
            return measured(problem, self._law, store, face, gap, transition), work
        if new:
            self.leverage += leverage
        if self._settling:
            self._settling, outcome = 0 if store.settled else self._settling - 1, CUT
        self._outdated |= outcome == CUT
        if self._outdated and not self._settling and self._is_due(count):
            self._models, self._outdated = None, False
        return None, work

    def _is_due(self, count: int) -> bool:
        """Return whether forecasts get a new model set. The more slowly it changes, the longer one may serve."""
        interval = max(self.problem.share, min(self.problem.renewal, count // RECENT))
        return count < EAGER or (count + self.problem.step) % interval == 0

    def _catch_up(self, store: Store, budget: int) -> Contradiction | None:
        """Intersect with waiting transitions, as far as the budget goes."""
        while self.waiting and budget > 0:
            found, work = self._absorb(store, self.waiting[0], budget if self.problem.exact else 0, 0)
            if found:
                return found
            budget -= work + CALL
            del self.waiting[0]
        return None

    def settle(self, store: Store, budget: int) -> Contradiction | None:
        """Upkeep alone."""
        self._models, self._settling = None, 0
        return self._absorb(store, self._nothing, 0, budget)[0]

    def _reframe(self, store: Store) -> Contradiction | None:
        if not store.settled:  # boxing a box that was never tightened would compound its excess
            return None
        problem, previous, self.leverage = self.problem, self.models, 0.0
        moved = frames.reframed(problem, self._facts, store)
        if moved is None:
            return None
        self.store = moved
        found = self._cut_by_facts(moved) or self.settle(moved, problem.budget)
        if found:
            return found
        self._models, self._settling = (None, 0) if moved.settled else (previous, SETTLE)
        return None

    def _buffer(self, transition: Floats) -> Contradiction | None:
        problem = self.problem
        if problem.usable(transition):
            self.waiting.append(transition)
        size = len(self.waiting)
        if size < problem.batch or (self.count < self.next_try and size < 2 * problem.buffer):
            return None
        self.next_try = self.count + 1 + max(0, size - 4 * problem.size) // 16
        data = np.array(self.waiting)
        enough = size + len(problem.facts) >= problem.size
        if enough and (store := self._ready(data) or self._ready_without_glitches(data)):
            self.store, self.waiting = store, []
            contradiction = self._take_batch(store, data)
            return contradiction or (self._reframe_batch(store) if problem.pseudoinverse else None)
        if size >= 2 * problem.buffer:
            groups = frames.by_frame(problem, self._regressors(data))
            self.waiting = [self.waiting[t] for t in excitation.most_telling(groups, problem.buffer)]
        return without_rank(problem, self._law, data)

    def _ready(self, data: Floats) -> Store | None:
        """Return the store to take this batch into, if the batch has full rank and the model is bounded."""
        problem, store = self.problem, self.store
        if store is None and problem.movable.any():
            self.assume(self.extra, np.median(data[:, : -problem.states], axis=0) * problem.movable, 0 * self.slop)
        regressors = self._regressors(data)
        stack = frames.stacked(problem, self._facts, frames.by_frame(problem, regressors))
        new_frames, _, full = whiten(stack, problem.orders, problem.rows, problem.slight)
        if not full:
            return None
        if store is None:
            store = problem.blank(np.zeros((problem.states, problem.size)), new_frames)
            frames.least_squares(problem, self._law, self._facts, store, data)
            if self.origin.any():
                self.assume(self.extra, self.origin, self._plant_rounding(store, data))
            if not frames.bound_rows(problem, self._law, self._facts, store, data, range(problem.states)):
                return None
        frames.remember(problem, store, regressors)
        return store

    def _ready_without_glitches(self, data: Floats) -> Store | None:
        """Beside one huge reading all others look alike. The frame is then made without it; it still cuts."""
        typical = without_glitches(data)
        return self._ready(typical) if self.problem.batch <= len(typical) < len(data) else None

    def _plant_rounding(self, store: Store, data: Floats) -> Floats:
        """Room along the columns of mix for a plant that is computed in doubles, in the user's coordinates.

        Far from the origin its terms cancel. The room is capped at a share of the noise or of the plant's movement that
        nobody will notice, so that widths do not depend on the origin.
        """
        problem, law, n = self.problem, self._law, self.problem.states
        with np.errstate(all="ignore"):
            theta = problem.unpacked(np.abs(store.center)) @ np.abs(problem.basis.shift(self.origin))
            reach = np.nan_to_num(np.abs(problem.basis(np.abs(data[:, :-n]).max(axis=0))) * problem.basis.monomial)
            room = allowance(n, problem.size) * law.spill @ theta @ reach
        cap = np.maximum(5e-5 * np.ptp(law.ranges[:, :n], axis=0), 1e-7 * law.unmix_size @ np.ptp(data[:, -n:], axis=0))
        return np.fmin(room, cap)

    def _reframe_batch(self, store: Store) -> Contradiction | None:
        if np.square(store.triangles @ store.frames.swapaxes(1, 2)).sum(axis=(1, 2)).max() < 2 * self.problem.size:
            return None
        return self._reframe(store)

    def _take_batch(self, store: Store, data: Floats) -> Contradiction | None:
        """Intersect with the facts and a batch. What does not fit in this step's budget waits for the next steps.

        Measurement noise gains from further rounds, as its slabs follow the box.
        """
        problem = self.problem
        for _ in range(4 if problem.sensor.any() else 1):
            found = self._cut_by_facts(store)
            if found:
                return found
            if problem.pseudoinverse:
                plain = transitions.inequalities_of(self._law, store, data)
                found = self._cut(store, inequalities.of_pseudoinverse(problem, store, self._regressors(data), plain))
            else:
                self.waiting = [*data, *self.waiting][: 4 * problem.buffer]
                found = self._catch_up(store, FIRST * problem.budget)
            found = found or self.settle(store, FIRST * problem.budget // problem.burst)
            if found:
                return found
            if (self.waiting and not problem.pseudoinverse) or not store.settled:
                break
        return None

    def _cut_by_facts(self, store: Store) -> Contradiction | None:
        return self._cut(store, inequalities.of_facts(self.problem, self.origin, store)) if self.problem.facts else None

    def _cut(self, store: Store, given: Inequalities) -> Contradiction | None:
        self._models, self._settling = None, 0
        at, gap = polytopes.cut_all(store, given, FIRST * self.problem.budget)
        if at < 0:
            return None
        face = int(given.notes["face"][at])
        if face < 0:
            return Contradiction(-1, np.nan, np.nan, np.nan)
        return measured(self.problem, self._law, store, face, gap, given.sources[at])

    def widen(self, face: int, radius: float) -> Contradiction | None:
        """Raise the noise along a face to this radius, and build its polytope again from the transitions behind it."""
        problem, store = self.problem, self.store
        normal, more = np.abs(self._law.normals[face]), radius - np.ptp(self._law.ranges[:, face]) / 2
        self.assume(self.extra + (normal > 0) * max(more, 0) / normal.sum(), self.origin, self.slop)
        self._models, self._settling = None, 0
        if store is None or problem.theta is not None:
            return None
        block, rows = (0, range(problem.states)) if problem.joint else (face, range(face, face + 1))
        data = store.behind(block)
        store.reopen(block)
        if not store.rows["axes"][block]:  # a row without terms has nothing to build
            return None
        if len(data) and frames.bound_rows(problem, self._law, self._facts, store, data, rows):
            return self._take_batch(store, data)
        self.store, self.waiting = None, [*data, *self.waiting]
        return None
