"""A plant's response models, one for each state, with the policy for samples that contradict them.

A contradiction may come from a bump or a change of load, and the samples just before it may have cut the true weights
off. So the model set goes back to what the offline log has taught, and only the bounds are raised. With `recover`, they
return to the stated ones once those have held again for a while.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from streamreach.learning.policy import FalsifiedPolicy
from streamreach.responses.filters import MEMORY
from streamreach.responses.inputs import Future, InputHistory, raise_sizes
from streamreach.responses.response import Misfit, Response
from streamreach.responses.spec import ResponseSpec
from streamreach.sets.rounding import Floats

LONGEST_GAP = 200  # Samples. After a longer one, nothing is taken as known of the inputs before it.
PATIENCE = 16  # The most that relapses multiply the calm time which a recovery needs.


class Change(NamedTuple):
    """What a sample has led to."""

    state: int
    action: str  # The policy's action after a contradiction, or "recover".
    misfit: Misfit
    scale: float  # The bounds before it, over the stated ones.


class Responses:
    def __init__(
        self, specs: Sequence[ResponseSpec], box: Floats, rate: Floats | None, policy: FalsifiedPolicy
    ) -> None:
        self.inputs = InputHistory(box, rate, max(max(spec.filters.delays, default=0) for spec in specs))
        self._box = box
        self.models, self._policy = [Response(spec, self.inputs) for spec in specs], policy
        self.calm = [0] * len(specs)  # Samples in a row in which each state has kept to its stated bounds.
        self.patience = [1] * len(specs)
        self.halted = False
        self._memory = max(spec.filters.steps_for(MEMORY) + 2 * (spec.past + spec.last) for spec in specs)
        self._unfaded = 0  # Samples since earlier inputs were last let fade.
        self.restart_sizes()

    @property
    def ready(self) -> bool:
        return all(model.ready for model in self.models)

    def restart_sizes(self) -> None:
        """The allowance for rounding rises with the inputs, and falls only here."""
        self._sizes = np.zeros(self.inputs.values.shape[1])
        self._note_sizes(self.inputs.widest, always=True)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Undo at the end what plans that are only supposed have done to the allowance for rounding."""
        sizes = self._sizes.copy()
        try:
            yield
        finally:
            self._sizes = sizes
            self._note_sizes(sizes[None], always=True)

    def _note_sizes(self, inputs: Floats, always: bool = False) -> None:
        if raise_sizes(self._sizes, inputs) or always:
            for model in self.models:
                model.note_size(self._sizes)

    def take(self, x: Floats, u: Floats, missed: int | None, measured: Floats) -> list[Change]:
        """Take a sample whose input may be NaN, after that many missed ones; or None if nobody knows how many.

        `measured` has those of its inputs that are known already, and NaN for the others.
        """
        if missed is None or missed > LONGEST_GAP:
            self.inputs.restart(u, self._resting_input(x))
            self.restart_sizes()
            for model, reading in zip(self.models, x.tolist(), strict=True):
                model.restart(reading)
            return []
        self.inputs.settle(measured, missed + 1)
        for left in range(missed, 0, -1):
            self.inputs.append(np.full(len(u), np.nan))
            self.inputs.settle(measured, left)
            self._note_sizes(self.inputs.values)
            for model in self.models:
                model.append(None)
        self.inputs.append(u)
        self._unfaded = (self._unfaded + 1) % self._memory
        if not self._unfaded:
            self.inputs.fade()
            self.restart_sizes()
        self._note_sizes(self.inputs.values)
        changes = []
        for state, (model, reading) in enumerate(zip(self.models, x.tolist(), strict=True)):
            model.append(reading)
            misfit = None if self.halted else model.learn()
            if misfit and (change := self._judged(state, misfit)):
                changes.append(change)
        return changes

    def _resting_input(self, x: Floats) -> Floats:
        """Guess the input under which the plant rests at these readings, with the load that it last had.

        No bound depends on the guess being right. But a guard that starts on a cold plant must not take it for one
        that has been heated for long, and so can get no hotter.
        """
        middle, unit, rows = self._box.mean(axis=0), np.ptp(self._box, axis=0) / 2, []
        for model, reading in zip(self.models, x.tolist(), strict=True):
            if model.ready and not model.spec.filters.integrates:
                gains = [model.impulse(v).sum() for v in range(len(middle))]
                rows.append(np.r_[gains * unit, reading - model.resting(middle)] / model.spec.curve[-1])
        if not (rows and len(middle) and np.isfinite(rows).all()):
            return middle
        change = np.linalg.lstsq(np.array(rows)[:, :-1], np.array(rows)[:, -1], rcond=0.05)[0]
        return np.clip(middle + unit * change, *self._box)

    def _judged(self, state: int, misfit: Misfit) -> Change | None:
        model, policy = self.models[state], self._policy
        scale, self.calm[state] = model.scale, self.calm[state] + 1 if misfit.calm else 0
        needed = self.patience[state] * (model.spec.last + model.spec.past)
        if misfit.contradicts:
            self.halted = policy.action == "halt"
            if policy.action == "relearn":
                model.weights.trusted = None
            elif policy.action == "widen":
                model.scale = policy.margin * max(scale, misfit.ratio)
            model.weights.reset()
            model.forget_effects()
            return Change(state, policy.action, misfit, scale)
        if policy.recover and scale > 1 and self.calm[state] >= needed:
            model.scale, self.calm[state], self.patience[state] = 1.0, 0, min(2 * self.patience[state], PATIENCE)
            return Change(state, "recover", misfit, scale)
        if self.calm[state] >= PATIENCE * needed:
            self.calm[state], self.patience[state] = 0, max(self.patience[state] // 2, 1)
        return None

    def supposing(self, x: Floats, u: Floats, replaces: bool) -> "Responses":
        """Return a copy that ends with this sample, in place of the newest or after it. It learns nothing."""
        other = copy(self)
        other.inputs = deepcopy(self.inputs)
        if not replaces:
            other.inputs.append(u)
        other.inputs.values[-1] = u
        pairs = zip(self.models, x.tolist(), strict=True)
        other.models = [model.supposing(other.inputs, reading, replaces) for model, reading in pairs]
        return other

    def future(self, plan: Floats) -> Future:
        future = self.inputs.future(plan)
        self._note_sizes(future.values)
        return future

    def boxes(self, plan: Floats, count: int) -> Floats:
        """Return the boxes of that many steps, under a plan from the present sample on."""
        future, box = self.future(plan), np.empty((2, count, len(self.models)))
        for state, model in enumerate(self.models):
            box[:, :, state] = model.ahead(future, count).box
        return box

    def expected(self, u: Floats | None, later: Floats | None, count: int) -> Floats:
        """Return the nominal readings under this input in place of the present one, and these later ones."""
        inputs, now = self.inputs.expected(later), len(self.inputs.values) - 1
        if u is not None:
            inputs = inputs.copy()
            inputs[now] = u
        readings = np.empty((count, len(self.models)))
        for state, model in enumerate(self.models):
            readings[:, state] = model.expected(inputs, now, count)
        return readings
