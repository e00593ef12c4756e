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
NO_WAY = "no part of the wish is proved to stop short of every obstacle and limit"
AWAY = "; the body may crawl, as the wish leads no nearer"
HALVINGS = 4
SWAY = 1e-3  # metres by which a path that ends no nearer may first come nearer
SAME = 1e-6  # metres within which two clearances are the same
SPOT = 0.1  # a body turns on the spot if its origin moves less than this share of its furthest corner's way
ELBOW = 0.02  # metres that must be free beyond its circle for that
RETRY = 20  # transitions between two searches for a haven, while those fail
POSES = 8  # most that are published of a stop
FAR = 1e6  # stands in for the limits of states that have none


class Stop(NamedTuple):
    offsets: Floats
    proved: bool
    box: Floats  # of its tube from now on, over the circuit's axes
    poses: Floats  # (2, steps, 3), as `sweep` takes them


def _slowed(u: Floats, most: Floats) -> Floats:
    """On its own arc, to within these sizes."""
    over = (np.abs(u) > most) & (u != 0)
    return u * (most[over] / np.abs(u[over])).min(initial=1)


class Stopping:
    def __init__(self, charge: Charge) -> None:
        assert charge.body is not None
        self._charge, self._body, n, allowed = charge, charge.body, charge.problem.states, charge.allowed
        eased, pose = replace(charge, allowed=allowed.eased()), charge.body.pose
        self._circuit, (lags, signals) = Circuit(eased, spare=2), charge.problem.basis.graph.variables.T
        moves = influences(charge)[pose]
        # A pose that follows from its own past has a speed that no state shows, and that the haven would leave out.
        self._coasts = bool((moves & (signals == np.c_[pose]) & (lags < 0)).any())
        named = [at for at in range(n) if any(own.polytope.A[:, at].any() for own in charge.regions)]
        motion = np.isin(np.arange(n), np.setdiff1d(np.r_[signals[moves.any(axis=0)], named], pose))
        bounds = np.where(motion, FAR, np.inf)
        self._motion = Circuit(
            replace(eased, regions=[Region("", False, Polytope.box(-bounds, bounds), 0)], standoff=0)
        )
        self._stop = allowed.rest
        self._gain = np.zeros((len(self._stop), *self._circuit.size))
        self._central: tuple[Central | None, list[Central]] = None, []
        self._found: tuple[Haven | None, bool] = None, False  # and whether it is proved for the whole model set
        self._premises: tuple[object, int] = None, 0

    def forget(self) -> None:
        """It keeps no policy."""

    def advance(self, z: Floats) -> None:
        self._circuit.learn(z)

    def crawl(self, present: Present) -> Floats:
        wish = self._allowed_wish(present)
        return self._charge.allowed.near(_slowed(wish, self._body.crawl), present.before)

    def _allowed_wish(self, present: Present) -> Floats:
        """A direction that is not allowed at all is left out, and the rest keeps its arc."""
        lo, hi = self._charge.allowed.lo, self._charge.allowed.hi
        most = np.where(present.wish < 0, -lo, hi)
        return _slowed(np.where(most > 0, present.wish, 0), most)

    def _haven_for(self, lanes: list[Central]) -> Haven | None:
        charge, circuit = self._charge, self._motion
        z = np.r_[np.zeros(charge.problem.states), charge.input_box.mean(axis=0)]
        z[charge.signals] = self._stop
        if self._coasts:
            return None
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
            box = tube.states.copy()
            box[:, -1] += np.outer([-1, 1], np.abs(circuit.lift) @ extents)
            poses, steps = self._poses(box, present.window), box.shape[1] - 1
            clear = self._sweep(poses, points)[0] > steps
            proved = tube.met and clear and steps == safe_steps(circuit.wary, box[:, 1:].copy())
            found.append(Stop(offsets[: entry + 1], proved and steps == circuit.allowed_steps(tube, 1), box, poses))
        return found[0]._replace(proved=all(own.proved for own in found))

    def _sweep(self, poses: Floats, points: Floats) -> tuple[int, Floats]:
        return sweep(self._body.footprint, poses, points, self._body.drifted, self._body.drift)

    def _turns_on_the_spot(self, poses: Floats, points: Floats) -> bool:
        """With room for its whole circle, by the central path. The last of the poses is where it would stop instead.

        A corner then swings nearer to a wall, but this is the only way out for a body that cannot reverse.
        """
        path, reach = poses.mean(axis=0), self._body.footprint.reach
        forward, left, turn = path[-2] - path[-1]
        room = np.hypot(*points.T).min(initial=np.inf) - np.hypot(*path[:, :2].T).max() - reach
        return bool(math.hypot(forward, left) < SPOT * reach * abs(turn) and room > ELBOW + self._body.drifted)

    def _leads_no_nearer(self, going: Stop, stopped: Stop, points: Floats) -> bool:
        """To anything that it is not proved to keep clear of, by the central path.

        Each hazard is judged by itself, so that one which is passed already hides no other: the points within the
        footprint, which must come out, the other points, and each face of a region.
        """
        steps, inside = going.box.shape[1], self._body.footprint.holds(points)
        poses = np.concatenate([going.poses, stopped.poses[:, -1:]], axis=1)
        box = np.concatenate([going.box, stopped.box[:, -1:]], axis=1)
        hazards = []  # whether each is clear, its clearances, and by how much they must grow
        spins = self._turns_on_the_spot(poses, points)
        for own, gain in ((points[inside], SAME), (points[~inside], -SAME)):
            clear, clearances = self._sweep(poses, own)
            hazards.append((spins or clear >= steps, clearances, gain))
        middle = box.mean(axis=0, keepdims=True).repeat(2, axis=0)
        walls = walls_of(self._circuit.wary, middle, middle)
        by_face = np.argsort(walls.steps, kind="stable").reshape(steps + 1, -1).T
        for least, central in zip(walls.room(box)[by_face], walls.room(middle)[by_face], strict=True):
            hazards.append(((least[:steps] > 0).all(), central, -SAME))
        return all(
            proved or (gaps[:steps].min() >= gaps[0] - SWAY and gaps[-2] >= gaps[-1] + gain)
            for proved, gaps, gain in hazards
        )

    def _best(self, present: Present, lanes: list[Central], haven: Haven, points: Floats) -> tuple[Stop, str | None]:
        wish = self._allowed_wish(present)

        def tried(share: float) -> Stop:
            u = wish if share == 1 else self._stop + share * (wish - self._stop)
            own = self._tried(present, lanes, haven, u, 1, points)
            if own.proved and share and self._body.overrun:
                return own._replace(proved=self._tried(present, lanes, haven, u, 2, points).proved)
            return own

        if (wished := tried(1)).proved:
            return wished, None
        best, share = tried(0), 0.0
        for halving in range(1, HALVINGS + 1) if best.proved else ():
            if (own := tried(share + 0.5**halving)).proved:
                best, share = own, share + 0.5**halving
        if share:
            return best, None
        crawling = self._tried(present, lanes, haven, self.crawl(present), 1 + self._body.overrun, points)
        if (crawling.offsets[0] != best.offsets[0]).any() and self._leads_no_nearer(crawling, best, points):
            return crawling._replace(proved=False), (NO_WAY if best.proved else TOO_NEAR) + AWAY
        return best, NO_WAY if best.proved else TOO_NEAR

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
        steps = math.inf if best.proved and lanes is present.lanes else 0
        policy = Policy(best.offsets, steps, True, self._charge.given, self._gain, present.window)
        path = best.poses[:, 1:].mean(axis=0)
        path = path[:: -(len(path) // POSES + 1)][::-1]
        return Proposal(policy, best.offsets, reason, path=path if np.isfinite(path).all() else None)
