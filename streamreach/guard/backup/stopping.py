"""The planner for a body whose stop is measured. Its policy is the wish, slowed as far as needed, and then the stop.

It needs no model of the body. The stop monitor bounds the way that is left along each axis, and the policy lasts if no
point and no region is within those ways.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.backup.planners import Planners
from streamreach.guard.causes import Cause, Reason
from streamreach.guard.certificate import Policy, with_given
from streamreach.guard.spec import FilterSpec, Proposal, Situation
from streamreach.guard.stops.envelope import LONGEST
from streamreach.guard.stops.monitor import StopMonitor
from streamreach.guard.unproved import allowed_wish, crawling, leads_no_nearer
from streamreach.guard.verify.fans import extent, threatened
from streamreach.guard.verify.limits import Risk
from streamreach.sets.rounding import Floats
from streamreach.terms.basis import Mask


class Stop(NamedTuple):
    offsets: Floats  # The chosen inputs, down to the stop.
    ways: Floats  # Forward, back, left, right, and the two turns.
    drift: float  # How far an obstacle can move meanwhile.
    clear: bool


def _ways_towards(stop: Stop, velocity: Floats) -> Floats:
    """Return the way forward, the way left and the turn, each in the direction of this velocity."""
    return np.asarray(np.where(velocity > 0, stop.ways[::2], -stop.ways[1::2]) * (velocity != 0))


def _arc(ways: Floats) -> Floats:
    """Return some poses on the arc that makes this way forward, this way left and this turn at constant speeds."""
    (forward, left, turn), shares = ways, np.linspace(0, 1, tuning.PUBLISHED_POSES + 1)
    places = complex(forward, left) * shares * np.sinc(turn * shares / (2 * np.pi)) * np.exp(0.5j * turn * shares)
    return np.column_stack([places.real, places.imag, turn * shares])


class StoppingPlanners(Planners):
    def __init__(self, spec: FilterSpec, trusted: Floats | None = None) -> None:
        assert spec.body is not None
        super().__init__(spec, trusted)
        self._body, self._rest, footprint = spec.body, spec.allowed.rest, spec.body.footprint
        self._outline, self._radius = np.zeros((0, 3)), footprint.reach
        if not footprint.round:
            corners, normals = footprint.corners() @ [1, 1j], footprint.faces[:, :2] @ [1, 1j]
            self._outline, self._radius = np.column_stack([np.abs(corners), np.angle(corners), np.angle(normals)]), 0.0
        self._comfort = tuning.COMFORT * np.repeat([1, 1, 1 / footprint.reach], 2)
        self._gain = np.zeros((len(self._rest), spec.lag + 1, len(spec.known[0])))

    def prepared(self, model_sets: list[Any]) -> list[Any]:
        return []

    def retried_on_nominal(self, situation: Situation, failed: Proposal) -> None:
        """There is no model to fall back on."""

    def _offsets(self, u: Floats) -> Floats:
        """Return an input, and the inputs that lead from it to the stop as fast as their rate allows."""
        allowed = self._spec.allowed
        if allowed.rate is None:
            return np.array([u, self._rest])
        steps = math.ceil(min((np.abs(u) / allowed.rate).max() * 1.001, LONGEST)) + 1
        return np.vstack([u, allowed.along(np.tile(self._rest, (steps, 1)), u)])

    def _velocity(self, stops: StopMonitor, u: Floats) -> Floats:
        """Return what some chosen inputs command forward, to the left, and as a turn."""
        velocity, chosen = np.zeros(3), self._spec.chosen.tolist()
        for axis in stops.axes:
            velocity[axis.motion] = u[chosen.index(axis.command)]
        return velocity

    def _box(self, situation: Situation, ways: Floats) -> Floats:
        """Return a box, of one step, that holds the pose until the body is at rest. Regions name no other state."""
        x, pose, errors = situation.window[-1, : self._spec.problem.states], self._body.pose, self._spec.problem.sensor
        unsure = ways + errors[pose[2]] * np.array([0, 0, 0, 0, 1, 1])
        east, north, west, south = (extent(unsure, side * math.pi / 2 - x[pose[2]]) for side in range(4))
        box = np.array([x - errors, x + errors])
        box[:, pose] += np.array([[-west, -south, -ways[5]], [east, north, ways[4]]]) + np.array([[-1e-9], [1e-9]])
        return box[:, None]

    def _touched(self, situation: Situation, ways: Floats, drift: float, one_is_enough: bool) -> Mask:
        assert situation.obstacles is not None
        return threatened(self._outline, self._radius + drift, ways, situation.obstacles, one_is_enough)

    def _tried(self, situation: Situation, u: Floats, hold: int, comfortable: bool = True) -> Stop:
        """Try the policy that holds an input for some steps, and then stops.

        A `comfortable` one keeps some more room in the directions that it commands. So the body parks where noise in
        the next scan does not end its proof.
        """
        spec, stops = self._spec, situation.stops
        assert stops is not None
        offsets = self._offsets(spec.allowed.near(u, situation.before))
        plan = offsets if hold == 1 else np.vstack([np.tile(offsets[0], (hold - 1, 1)), offsets])
        left, steps = stops.ways_left(with_given(plan, spec.input_box[0], spec.given) if spec.given else plan)
        ways = np.zeros(6)
        ways[stops.directions] = left
        if comfortable:
            ways += self._comfort * (np.outer(self._velocity(stops, offsets[0]), [1, -1]).ravel() > 0)
        drift = self._body.drifted + self._body.drift * steps
        ends = ways.sum() < np.inf and (offsets[-1] == self._rest).all()
        clear = ends and not self._touched(situation, ways, drift, True).any()
        if clear and spec.regions:
            clear = spec.limits.safe_steps(self._box(situation, ways)) == 1
        return Stop(offsets, ways, drift, bool(clear))

    def _commanded_arc(self, stop: Stop, velocity: Floats) -> Floats:
        """Return some poses on the arc of this velocity, for as far as the way of its main axis goes."""
        main = (np.abs(velocity) * [1, 1, self._body.footprint.reach]).argmax()
        return _arc(velocity * _ways_towards(stop, velocity)[main] / (velocity[main] or 1))

    def _leads_away(self, situation: Situation, crawl: Stop) -> bool:
        """Return whether the body is slow, and a crawl on its commanded arc would bring it no nearer to anything."""
        stops, pose = situation.stops, self._body.pose
        assert stops is not None and situation.obstacles is not None
        most = self._velocity(stops, self._body.crawl)
        pairs = zip(stops.axes, np.abs(stops.speeds), strict=True)
        if any(speed > axis.braking.gain * most[axis.motion] + axis.still for axis, speed in pairs):
            return False
        path = self._commanded_arc(crawl, self._velocity(stops, crawl.offsets[0]))
        path = np.vstack([path, path[:1]])
        doubt = np.outer([-1, 1], self._comfort[::2] + np.minimum(crawl.ways[::2], crawl.ways[1::2]))[:, None]
        x = situation.window[-1, : self._spec.problem.states]
        places, box = (path[:, :2] @ [1, 1j]) * np.exp(1j * x[pose[2]]), np.tile(x, (2, len(path), 1))
        box[:, :, pose] += np.column_stack([places.real, places.imag, path[:, 2]]) + doubt
        return leads_no_nearer(self._body, self._spec.limits, path + doubt, box, situation.obstacles)

    def _slower(self, situation: Situation, wish: Floats, hold: int) -> tuple[Stop, Reason]:
        """Return the largest share of the wish that is proved safe; or else a crawl that leads away, or the stop."""
        best, share = self._tried(situation, self._rest, hold, comfortable=False), 0.0
        for halving in range(1, tuning.MEASURED_SLOWINGS + 1) if best.clear else ():
            stop = self._tried(situation, (share + 0.5**halving) * wish, hold)
            if stop.clear:
                best, share = stop, share + 0.5**halving
        if share:
            return best, ()
        reason = (Cause.NO_PART if best.clear else Cause.TOO_NEAR).reason()
        crawl = self._tried(situation, crawling(self._spec, situation), hold, comfortable=False)
        moves = (crawl.offsets[0] != best.offsets[0]).any() and crawl.ways.sum() < np.inf
        if moves and self._leads_away(situation, crawl):
            return crawl, reason + Cause.LEADS_AWAY.reason()
        return best, reason

    def _risk(self, situation: Situation, wished: Stop) -> Risk | None:
        """Name the nearest point that the wish might touch, or else the region that it would endanger."""
        assert situation.obstacles is not None
        points = situation.obstacles[self._touched(situation, wished.ways, wished.drift, False)]
        if len(points):
            return {"obstacle": points[np.hypot(*points.T).argmin()].tolist()}
        found = self._spec.limits.risk(self._box(situation, wished.ways)) if wished.ways.sum() < np.inf else None
        return found and {"region": found["region"]}

    def _longest_hold(self, situation: Situation, best: Stop, hold: int) -> int:
        """Return for how many steps a relay may leave this command in force if the next sample is late."""
        for steps in (self._body.patience, self._body.patience // 2) if best.clear else ():
            if steps > hold and self._tried(situation, best.offsets[0], steps, comfortable=False).clear:
                return steps
        return hold

    def propose(self, situation: Situation, lasting: bool) -> Proposal:
        stops, hold = situation.stops, situation.lead + 1
        assert stops is not None
        with np.errstate(all="ignore"):  # What is not finite passes no check.
            wish = allowed_wish(self._spec, situation)
            wished = self._tried(situation, wish, hold)
            best, reason = (wished, ()) if wished.clear else self._slower(situation, wish, hold)
            path = _arc(_ways_towards(best, best.ways[::2] - best.ways[1::2]))[1:]
            hold = self._longest_hold(situation, best, hold)
        doubt = Cause.PUSHED.reason() if stops.pushed else () if stops.measured else Cause.UNMEASURED.reason()
        steps = math.inf if best.clear and not doubt else 0
        return Proposal(
            Policy(best.offsets, steps, True, self._spec.given, self._gain, situation.window),
            best.offsets,
            doubt + reason,
            risk=partial(self._risk, situation, wished),
            path=path if np.isfinite(path).all() else None,
            cautious=True,
            hold=hold if situation.lead else None,
        )
