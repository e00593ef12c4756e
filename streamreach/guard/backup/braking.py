"""The planner for a body without `body.stop`, which iterates its model. Its policy is the slowed wish, and then a stop.

The terminal set bounds the states that move the pose, under the stop. Once it is reached the body counts as parked,
and is assumed to stay where the set's round leaves it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.causes import Cause, Reason
from streamreach.guard.certificate import Policy
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.spec import Aim, FilterSpec, Proposal, Situation
from streamreach.guard.unproved import allowed_wish, crawling, leads_no_nearer
from streamreach.guard.verify.closed_loop import ClosedLoop
from streamreach.guard.verify.footprints import sweep
from streamreach.guard.verify.influence import influences
from streamreach.guard.verify.limits import Risk
from streamreach.guard.verify.terminal_sets import TerminalSet, TerminalSets
from streamreach.reach.safety import Region
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats

FAR = 1e6  # It stands in for the limits of states that have none.


class Stop(NamedTuple):
    offsets: Floats
    proved: bool
    box: Floats  # Its tube from now on, over the loop's axes.
    poses: Floats  # (2, steps, 3), as `sweep` takes them.


class BrakingPlanner:
    def __init__(self, spec: FilterSpec, trusted: Floats | None = None, nominal: bool = False) -> None:
        """A planner for the `nominal` model renews its terminal set often, as that model moves within its set."""
        assert spec.body is not None
        self._spec, self._body, self._nominal, n = spec, spec.body, nominal, spec.problem.states
        eased, pose = replace(spec, allowed=spec.allowed.eased()), spec.body.pose
        self._loop = ClosedLoop(eased, trusted, spare=2)
        moves, (lags, signals) = influences(spec)[pose], spec.problem.basis.graph.variables.T
        # A pose that follows from its own past has a speed that no state shows, which a terminal set would leave out.
        self._coasts = bool((moves & (signals == np.c_[pose]) & (lags < 0)).any())
        named = [at for at in range(n) if any(region.polytope.A[:, at].any() for region in spec.regions)]
        motion = np.isin(np.arange(n), np.setdiff1d(np.r_[signals[moves.any(axis=0)], named], pose))
        bounds = np.where(motion, FAR, np.inf)
        moving = Region("", False, Polytope.box(-bounds, bounds), 0)
        self._motion = ClosedLoop(replace(eased, regions=[moving], standoff=0))
        self._stop = spec.allowed.rest
        self._gain = np.zeros((len(self._stop), *self._loop.size))
        self._found: TerminalSet | None = None
        self._premises: tuple[object, int] = None, 0  # The epoch and the transitions that it was sought with.

    def adopt(self) -> None:
        """Each step's search starts afresh, so there is nothing to keep."""

    advance = forget = adopt

    def rechecked(self, policy: Policy, situation: Situation) -> Policy:
        """A stop counts only as a whole, and the model sets in question have no terminal set."""
        return policy._replace(steps=0)

    def _sought(self, model_sets: list[NominalModel]) -> TerminalSet | None:
        spec = self._spec
        z = np.r_[np.zeros(spec.problem.states), spec.input_box.mean(axis=0)]
        z[spec.signals] = self._stop
        if self._coasts:
            return None
        if not len(self._motion.relevant):
            return self._stopped_inputs()
        terminal_sets = TerminalSets(self._motion, model_sets[0], z, parked=True)
        self._loop.stride = self._motion.stride
        found = terminal_sets.about(model_sets, self._stop) if terminal_sets.in_sight else None
        return found if found and found.proved and self._rests(model_sets[0], z) else None

    def _rests(self, model: NominalModel, z: Floats) -> bool:
        """Return whether the nominal model's pose stands still under the stop. Its speeds may settle at any value."""
        steps, pose = self._motion.longest, self._body.pose
        course = model.course(np.tile(z, (self._spec.lag + 1, 1)), np.tile(self._stop, (steps, 1)))[:, pose]
        fastest = np.tile(self._spec.allowed.inner[1], (steps, 1))
        driven = model.course(np.tile(z, (self._spec.lag + 1, 1)), fastest)[:, pose]
        creep, pace = (np.abs(np.diff(way, axis=0)) @ [1, 1, self._body.footprint.reach] for way in (course, driven))
        return bool(creep[-1] <= tuning.STILL * np.nanmax(pace))

    def _stopped_inputs(self) -> TerminalSet:
        """Return the terminal set of a body without inertia: all past commands that still act are the stop."""
        past = np.zeros(self._motion.size, bool)
        past[:-1, self._spec.signals] = True
        rows, stops = np.eye(past.size)[past.ravel()], np.tile(self._stop, len(past) - 1)
        slack = np.tile(1e-9 * self._spec.allowed.unit, len(past) - 1)
        goal = np.vstack([np.column_stack([rows, stops - slack, stops + slack]), np.r_[np.zeros(past.size), -1, 1]])
        return TerminalSet(self._stop, goal, np.zeros(self._spec.problem.states), np.zeros(0), True)

    def _terminal_set(self, situation: Situation) -> TerminalSet | None:
        epoch, transitions = self._premises
        due = 2 * transitions if self._found and not self._nominal else transitions + tuning.BRAKING_RETRY
        if situation.epoch != epoch or situation.transitions >= due:
            self._premises, self._found = (situation.epoch, situation.transitions), self._sought(situation.model_sets)
        return self._found

    def _poses(self, box: Floats, window: Floats) -> Floats:
        """Return a tube's poses as seen from the true present pose, which its readings may miss."""
        pose, errors = self._body.pose, self._loop.errors[self._body.pose]
        axes = [-2, -1, pose[2]]
        poses = box[:, :, axes] - self._loop.lift[axes] @ window[-1, : self._spec.problem.states]
        way = np.abs(poses[:, :, :2]).max(axis=0).sum(axis=1, keepdims=True)
        blur = (math.hypot(*errors[:2]) + errors[2] * way) * [1, 1, 0] + [0, 0, errors[2]]
        return np.array([poses[0] - blur, poses[1] + blur])

    def _tried(self, situation: Situation, end: TerminalSet, u: Floats, held: int) -> Stop:
        """Try to prove the policy that applies this input for `held` steps, and then the stop."""
        loop, model_sets, window = self._loop, situation.model_sets, situation.window
        offsets = np.tile(self._stop, (loop.longest, 1))
        offsets[:held] = self._spec.allowed.near(u, situation.before)
        given, found, entry = loop.given_from(window), list[Stop](), held
        # In its round within the terminal set the body may go a little further, in any direction.
        extents, east_north = 2 * end.states, self._body.pose[:2]
        extents[east_north] = end.states[east_north].sum()
        for model in model_sets:
            tube = loop.run(model, window, self._gain, offsets, given, end.goal, entry, 0 if found else len(model_sets))
            if not found:
                entry, offsets = max(tube.states.shape[1] - 1, 1), tube.offsets
                offsets[entry:] = self._stop
            box = tube.states.copy()
            box[:, -1] += np.outer([-1, 1], np.abs(loop.lift) @ extents)
            poses, steps = self._poses(box, window), box.shape[1] - 1
            clear = self._clear_poses(poses, situation.obstacles) > steps
            proved = tube.met and clear and steps == loop.wary.safe_steps(box[:, 1:]) == loop.allowed_steps(tube, 1)
            found.append(Stop(offsets[: entry + 1], proved, box, poses))
        return found[0]._replace(proved=all(stop.proved for stop in found))

    def _clear_poses(self, poses: Floats, points: Floats | None) -> int:
        assert points is not None
        return sweep(self._body.footprint, poses, points, self._body.drifted, self._body.drift)[0]

    def _risk(self, wished: Stop, points: Floats) -> Risk | None:
        """Name the point that the wish might touch first, or else the region that it would endanger."""
        step = self._clear_poses(wished.poses, points)
        if step < wished.poses.shape[1]:
            until_then = np.ascontiguousarray(wished.poses[:, : step + 1])
            while len(points) > 1:
                half = points[: len(points) // 2]
                points = half if self._clear_poses(until_then, half) <= step else points[len(half) :]
            return {"obstacle": points[0].tolist(), "step": step}
        return self._loop.wary.risk(wished.box[:, 1:])

    def _with_share(self, situation: Situation, end: TerminalSet, share: float) -> Stop:
        """Try the input that lies this share of the way from the stop to the wish."""
        wish = allowed_wish(self._spec, situation)
        u = wish if share == 1 else self._stop + share * (wish - self._stop)
        stop = self._tried(situation, end, u, 1)
        if stop.proved and share and self._body.overrun:
            return stop._replace(proved=self._tried(situation, end, u, 2).proved)
        return stop

    def _slower(self, situation: Situation, end: TerminalSet, points: Floats) -> tuple[Stop, Reason]:
        """Return the largest share of the wish that is proved safe; or else a crawl that leads away, or the stop."""
        best, share = self._with_share(situation, end, 0), 0.0
        for halving in range(1, tuning.SLOWINGS + 1) if best.proved else ():
            stop = self._with_share(situation, end, share + 0.5**halving)
            if stop.proved:
                best, share = stop, share + 0.5**halving
        if share:
            return best, ()
        reason = (Cause.NO_PART if best.proved else Cause.TOO_NEAR).reason()
        crawl = self._tried(situation, end, crawling(self._spec, situation), 1 + self._body.overrun)
        if (crawl.offsets[0] != best.offsets[0]).any():
            poses = np.concatenate([crawl.poses, best.poses[:, -1:]], axis=1)
            box = np.concatenate([crawl.box, best.box[:, -1:]], axis=1)
            if leads_no_nearer(self._body, self._loop.wary, poses, box, points):
                return crawl._replace(proved=False), reason + Cause.LEADS_AWAY.reason()
        return best, reason

    def propose(self, situation: Situation, aim: Aim) -> Proposal:
        """A body has only one kind of policy, so the aim makes no difference."""
        spec, points = self._spec, situation.obstacles
        assert points is not None
        with np.errstate(all="ignore"):  # What is not finite passes no check.
            end = self._terminal_set(situation)
            if end is None:
                plan = crawling(spec, situation)[None]
                return Proposal(Policy(plan, 0, False, spec.given), plan, Cause.NO_REST.reason(), cautious=True)
            self._loop.aim(self._body.pose, situation.window[-1, self._body.pose[2]])
            wished = self._with_share(situation, end, 1)
            best, reason = (wished, ()) if wished.proved else self._slower(situation, end, points)
            path = best.poses[:, 1:].mean(axis=0)
        path = path[:: -(len(path) // tuning.PUBLISHED_POSES + 1)][::-1]
        return Proposal(
            Policy(best.offsets, math.inf if best.proved else 0, True, spec.given, self._gain, situation.window),
            best.offsets,
            reason,
            risk=partial(self._risk, wished, points),
            path=path if np.isfinite(path).all() else None,
            cautious=True,
        )
