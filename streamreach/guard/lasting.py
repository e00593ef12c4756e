"""The planner with feedback. It keeps a gain and the last policy's offsets, and aims for a policy that lasts."""

import math

import numpy as np

from streamreach.guard.certificate import Policy
from streamreach.guard.charge import Present, Proposal
from streamreach.guard.havens import Havens
from streamreach.guard.linear import resting_point
from streamreach.guard.loops import Circuit, unsteered
from streamreach.guard.provers import ToHaven, ToStop
from streamreach.guard.search import Attempt, Search, starting_with
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import whole_turns

NO_WAY = "no policy was found that leads from this state to a haven"
TOO_WIDE = "no haven was found, as feedback cannot hold every state against the noise and the doubt about the model"
UNSTEERED = "no haven was found, as no input steers {}"
NO_STOP = "; and none that is safe for as long as stopping takes"
PAUSE = 16  # most steps between two searches for a haven, while those fail
STALE = 50  # steps without a lasting policy, after which the gain is chosen anew


class Lasting:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._charge = circuit, (charge := circuit.charge)
        self._angles = np.flatnonzero(charge.problem.angles).tolist()
        loose = unsteered(charge, self._circuit.relevant)
        self._no_haven = UNSTEERED.format(" or ".join(loose)) if loose else TOO_WIDE
        self._havens: Havens | None = None
        self._premises: tuple[object, int] = None, 0  # the epoch and the transitions that the gain was chosen with
        self._generation = 0
        self._x = np.zeros(charge.problem.states)
        self.forget()

    def forget(self) -> None:
        self._last: Attempt | None = None
        self._found: Attempt | None = None
        self._elapsed = 0  # since the last
        self._misses = self._pause = self._stale = 0

    def advance(self, z: Floats) -> None:
        self._circuit.learn(z)
        self._elapsed, self._pause, self._stale = self._elapsed + 1, self._pause - 1, self._stale + 1

    def adopt(self) -> None:
        """The last proposal is what the next search starts from."""
        self._last, self._elapsed = self._found, 0

    def _havens_for(self, present: Present) -> Havens:
        """The gain is kept until the model set has changed much, or it has long been of no use."""
        if present.generation != self._generation:  # what was learnt beyond the configured ranges is forgotten
            self._circuit.known[:], self._generation = self._charge.known, present.generation
        (epoch, transitions), x = self._premises, present.window[-1, : len(self._x)]
        learning = not (self._havens and self._havens.in_sight) and present.transitions > 1.1 * transitions
        if (
            not self._havens
            or present.epoch != epoch
            or present.transitions >= 2 * transitions + 10
            or learning
            or self._stale >= STALE
        ):
            z = resting_point(self._circuit, present.lanes[0], x)
            havens = Havens(self._circuit, present.lanes[0], z)
            if not (self._havens and present.epoch == epoch and not havens.gain.any() and not self._havens.gain.any()):
                self.forget()
            self._havens, self._premises, self._stale = havens, (present.epoch, present.transitions), 0
        elif self._angles and (shift := whole_turns(x - self._x) * self._charge.problem.angles).any():
            change = self._havens.turned(shift)
            if self._last:
                box = self._last.box + self._circuit.lift @ shift
                self._last = self._last._replace(plan=self._last.plan + change, box=box)
        self._x = x.copy()
        return self._havens

    def _holding(self, havens: Havens, present: Present, offsets: Floats) -> Floats:
        """The plan of a policy that has these offsets from now on."""
        u = offsets[0] + havens.gain.reshape(len(havens.gain), -1) @ present.window.ravel()
        return starting_with(u, offsets if len(offsets) > 1 else offsets[[0, 0]])

    def _resting(self, havens: Havens, present: Present) -> Floats:
        z = resting_point(self._circuit, present.lanes[0], self._x)
        return self._holding(havens, present, havens.offset_at(z)[None])

    def _start(self, havens: Havens, present: Present, usable: bool) -> tuple[Floats, Floats | None]:
        """The last policy from now on and its boxes, or else one that comes to rest nearby."""
        if not (self._last and usable):
            return self._resting(havens, present), None
        plan, box = self._last.plan, self._last.box
        plan = self._holding(havens, present, plan[min(self._elapsed, len(plan) - 1) :]) if self._elapsed else plan
        return plan, box[:, min(self._elapsed, box.shape[1] - 1) :] if box.shape[1] else None

    def _to_haven(self, havens: Havens, present: Present) -> Attempt:
        search = Search(ToHaven(self._circuit, havens, present), self._charge.allowed, present.wish, present.before)
        start = self._start(havens, present, bool(self._last and self._last.steps == math.inf))
        if (best := search.run(*start, settle=bool(self._charge.standoff))).steps == math.inf:
            self._misses = self._stale = 0
        else:
            havens.missed()
            self._misses, self._pause = self._misses + 1, min(2**self._misses // 2, PAUSE)
        return best

    def _to_stop(self, havens: Havens, present: Present) -> Attempt:
        allowed, last = self._charge.allowed, self._last
        need = last.evidence.need if last and last.enough and last.steps < math.inf else 2 * self._charge.horizon
        search = Search(ToStop(self._circuit, havens, present, need), allowed, present.wish, present.before)

        def others() -> list[Floats]:
            """Coming to rest; and without feedback, each input at each of its limits."""
            resting = self._resting(havens, present)
            axes = () if havens.gain.any() else np.eye(len(allowed.unit), dtype=bool)
            return [resting, *(np.where(axis, side, resting) for axis in axes for side in allowed.inner)]

        return search.run(*self._start(havens, present, True), others)

    def propose(self, present: Present, lasts: bool, urgent: bool = True) -> Proposal:
        """If the policy in force `lasts`, no other kind is of use. Unless that is `urgent`, failures make it pause."""
        charge = self._charge
        if not len(self._circuit.relevant):
            plan = charge.allowed.near(present.wish, present.before)[None].repeat(2, axis=0)
            gain = np.zeros((plan.shape[1], *present.window.shape))
            return Proposal(Policy(plan, math.inf, True, charge.given, gain, present.window), plan, None)
        try:
            with np.errstate(all="ignore"):  # what is not finite passes no check
                return self._searched(present, lasts, lasts and urgent)
        except np.linalg.LinAlgError:
            self._havens = self._found = None
            return self._nothing(present, self._no_haven)

    def _nothing(self, present: Present, reason: str | None) -> Proposal:
        plan = self._charge.allowed.near(present.wish, present.before)[None]
        return Proposal(Policy(plan, 0, False, self._charge.given), plan, reason)

    def _searched(self, present: Present, lasts: bool, urgent: bool) -> Proposal:
        charge, havens, best = self._charge, self._havens_for(present), None
        if havens.in_sight and (urgent or self._pause <= 0):
            best = self._to_haven(havens, present)
        reason = None if best and best.steps == math.inf else NO_WAY if havens.in_sight else self._no_haven
        if best is None and lasts:
            return self._nothing(present, reason)
        if best is None or (reason and not lasts):
            best = self._to_stop(havens, present)
            reason = f"{reason}{NO_STOP * (best.steps < best.evidence.need)}"
        self._found, tube = best, best.evidence.tube
        offsets = best.plan if best.steps == math.inf else tube.offsets[: max(int(best.steps), 1)]
        inputs = tube.inputs[:, : max(min(tube.inputs.shape[1] - 1, charge.horizon), 1), : offsets.shape[1]].mean(
            axis=0
        )
        inputs[0] = offsets[0]
        policy = Policy(
            offsets,
            best.steps,
            best.steps == math.inf or best.steps >= best.evidence.need > 0,
            charge.given,
            havens.gain,
            present.window,
            self._angles,
        )
        return Proposal(policy, inputs, reason)
