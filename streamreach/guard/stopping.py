"""The planner for a body among obstacles. Its policy is the wish, slowed as far as needed, and then a stop.

The haven holds the states that move the pose, under the stop. Once it is reached the body counts as parked, and is
assumed to stay where the haven's round leaves it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamreach.guard.calibrated import CENTRAL, without_doubt
from streamreach.guard.central import Central
from streamreach.guard.certificate import Policy
from streamreach.guard.charge import Charge, Present, Proposal
from streamreach.guard.footprints import sweep
from streamreach.guard.havens import Haven, Havens
from streamreach.guard.loops import Circuit, influences
from streamreach.guard.walls import safe_steps, walls_of
from streamreach.reach.safety import Region
from streamreach.sets.polytope import Polytope
from streamreach.sets.rounding import Floats

NO_REST = "the model does not show that the body comes to rest when it is told to stop, so it may only crawl"
TOO_NEAR = "no stop is proved short of every obstacle and limit"
AWAY = "; the wish passes, as it leads away"
HALVINGS = 4
RETREAT = 6  # steps for which a wish that leads away may be held
SWAY = 1e-3  # metres by which a path that leads away may first come nearer
RETRY = 20  # transitions between two searches for a haven, while those fail
POSES = 8  # most that are published of a stop
FAR = 1e6  # stands in for the limits of states that have none


class Stop(NamedTuple):
    offsets: Floats
    proved: bool
    clearances: Floats  # of the central path at each step, from points and limits
    path: Floats  # its poses


class Stopping:
    def __init__(self, charge: Charge) -> None:
        assert charge.body is not None
        self._charge, self._body, n, allowed = charge, charge.body, charge.problem.states, charge.allowed
        self._circuit, pose = Circuit(charge, spare=2), charge.body.pose
        moves = influences(charge)[pose].any(axis=0)
        named = [at for at in range(n) if any(own.polytope.A[:, at].any() for own in charge.regions)]
        motion = np.isin(np.arange(n), np.setdiff1d(np.r_[charge.problem.basis.graph.variables[moves, 1], named], pose))
        bounds = np.where(motion, FAR, np.inf)
        self._motion = Circuit(
            replace(charge, regions=[Region("", False, Polytope.box(-bounds, bounds), 0)], standoff=0)
        )
        self._stop = np.clip(allowed.rest, *(allowed.inner + np.outer([1e-8, -1e-8], allowed.unit)))
        self._gain = np.zeros((len(self._stop), *self._circuit.size))
        self._central: tuple[Central | None, list[Central]] = None, []
        self._found: tuple[Haven | None, bool] = None, False  # and whether it is proved for the whole model set
        self._premises: tuple[object, int] = None, 0

    def forget(self) -> None:
        """It keeps no policy."""

    def advance(self, z: Floats) -> None:
        self._circuit.learn(z)

    def crawl(self, present: Present) -> Floats:
        """The wish on its own arc, slowed to the crawl."""
        share = (self._body.crawl / np.maximum(np.abs(present.wish), 1e-300)).min(initial=1)
        return self._charge.allowed.near(share * present.wish, present.before)

    def _haven_for(self, lanes: list[Central]) -> Haven | None:
        charge, circuit = self._charge, self._motion
        z = np.r_[np.zeros(charge.problem.states), charge.input_box.mean(axis=0)]
        z[charge.signals] = self._stop
        if not len(circuit.relevant):
            return self._stopped_inputs()
        havens = Havens(circuit, lanes[0], z, parked=True)
        return haven if havens.in_sight and (haven := havens.about(lanes, self._stop)).proved else None

    def _stopped_inputs(self) -> Haven:
        """For a body whose commands move the pose directly: all past ones that still act are the stop."""
        past = np.zeros(self._motion.size, bool)
        past[:-1, self._charge.signals] = True
        rows, stops = np.eye(past.size)[past.ravel()], np.tile(self._stop, len(past) - 1)
        slack = np.tile(1e-9 * self._charge.allowed.unit, len(past) - 1)
        goal = np.vstack([np.column_stack([rows, stops - slack, stops + slack]), np.r_[np.zeros(past.size), -1, 1]])
        return Haven(self._stop, goal, np.zeros(self._charge.problem.states), np.zeros(0), True)

    def _without_doubt(self, lane: Central) -> list[Central]:
        if self._central[0] is not lane:
            self._central = lane, [self._charge.central(without_doubt(lane.models))]
        return self._central[1]

    def _haven(self, present: Present) -> tuple[Haven | None, list[Central]]:
        """And the lanes that it holds for: of a fitted model, perhaps only the central one."""
        (epoch, transitions), (haven, whole) = self._premises, self._found
        if present.epoch != epoch or present.transitions >= (2 * transitions if whole else transitions + RETRY):
            self._premises, haven = (present.epoch, present.transitions), self._haven_for(present.lanes)
            if not (whole := haven is not None) and np.isfinite(self._charge.known).any():
                haven = self._haven_for(self._without_doubt(present.lanes[0]))
            self._found = haven, whole
        return haven, present.lanes if whole else self._without_doubt(present.lanes[0])

    def _poses(self, box: Floats, window: Floats) -> Floats:
        """From the true present pose, which its readings may miss."""
        pose, errors = self._body.pose, self._circuit.errors[self._body.pose]
        axes = [-2, -1, pose[2]]
        poses = box[:, :, axes] - self._circuit.lift[axes] @ window[-1, : self._charge.problem.states]
        way = np.abs(poses[:, :, :2]).max(axis=0).sum(axis=1, keepdims=True)
        blur = (math.hypot(*errors[:2]) + errors[2] * way) * [1, 1, 0] + [0, 0, errors[2]]
        return np.array([poses[0] - blur, poses[1] + blur])

    def _tried(
        self, present: Present, lanes: list[Central], haven: Haven, u: Floats, held: int, points: Floats
    ) -> Stop:
        """With that input for so many steps, and then the stop."""
        circuit, offsets = self._circuit, np.tile(self._stop, (self._circuit.longest, 1))
        offsets[:held] = self._charge.allowed.near(u, present.before)
        given, found = circuit.given_from(present.window), list[Stop]()
        # In its round the haven may take the body a little further, in any direction.
        extents, east_north = 2 * haven.states, self._body.pose[:2]
        extents[east_north] = haven.states[east_north].sum()
        entry = held
        for lane in lanes:
            tube = circuit.run(
                lane, present.window, self._gain, offsets, given, haven.goal, entry, 0 if found else len(lanes)
            )
            if not found:
                entry, offsets = max(tube.states.shape[1] - 1, 1), tube.offsets
                offsets[entry:] = self._stop
            box = tube.states[:, min(1, tube.states.shape[1] - 1) :].copy()
            box[:, -1] += np.outer([-1, 1], np.abs(circuit.lift) @ extents)
            poses, steps = self._poses(box, present.window), box.shape[1]
            clear, clearances = sweep(self._body.footprint, poses, points, self._body.drifted, self._body.drift)
            if circuit.wary:
                middle = box.mean(axis=0, keepdims=True).repeat(2, axis=0)
                room = (walls := walls_of(circuit.wary, middle, middle)).room(middle)
                np.minimum.at(clearances, walls.steps, room)
            proved = tube.met and clear == steps == safe_steps(circuit.wary, box) == circuit.allowed_steps(tube, 1)
            found.append(Stop(offsets[: entry + 1], proved, clearances, poses.mean(axis=0)))
        return found[0]._replace(proved=all(own.proved for own in found))

    def _best(self, present: Present, lanes: list[Central], haven: Haven, points: Floats) -> tuple[Stop, str | None]:
        def tried(share: float, held: int = 1) -> Stop:
            u = present.wish if share == 1 else self._stop + share * (present.wish - self._stop)
            own = self._tried(present, lanes, haven, u, held, points)
            if own.proved and share and self._body.overrun:
                return own._replace(proved=self._tried(present, lanes, haven, u, held + 1, points).proved)
            return own

        if (wished := tried(1)).proved:
            return wished, None
        best = tried(0)
        now, nearest = wished.clearances[0], wished.clearances.min()
        away = nearest >= now - SWAY and wished.clearances[-1] > best.clearances[-1] + 1e-6
        if away and (held := tried(1, RETREAT)).proved:  # one step's way may be less than its tube's growth
            return held, None
        if not best.proved:
            return (wished, TOO_NEAR + AWAY) if away else (best, TOO_NEAR)
        share = 0.0
        for halving in range(1, HALVINGS + 1):
            if (own := tried(share + 0.5**halving)).proved:
                best, share = own, share + 0.5**halving
        return best, None

    def propose(self, present: Present, points: Floats) -> Proposal:
        with np.errstate(all="ignore"):  # what is not finite passes no check
            haven, lanes = self._haven(present)
            if haven is None:
                plan = self.crawl(present)[None]
                return Proposal(Policy(plan, 0, False, self._charge.given), plan, NO_REST)
            self._circuit.aim(self._body.pose, present.window[-1, self._body.pose[2]])
            best, reason = self._best(present, lanes, haven, points)
        if lanes is not present.lanes:
            reason = f"{reason or 'the stop is not proved for the whole model set'}{CENTRAL}"
        steps = 0 if reason else math.inf
        policy = Policy(best.offsets, steps, True, self._charge.given, self._gain, present.window)
        path = best.path[:: -(len(best.path) // POSES + 1)][::-1]
        return Proposal(policy, best.offsets, reason, path=path if np.isfinite(path).all() else None)
