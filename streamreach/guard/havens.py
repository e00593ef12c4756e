"""Havens: sets about a resting point that a policy brings back into themselves, safely all the way.

A haven is {rest + shape @ y : |y| <= 1}, over the entries of a window that can matter to a region. Its policy has one
constant offset. docs/guarantee.md gives the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from streamreach.guard import gains
from streamreach.guard.central import Central
from streamreach.guard.gains import Tuning
from streamreach.guard.linear import NEWTON, linearised, room_at, steady
from streamreach.guard.loops import Circuit, LoopTube
from streamreach.guard.walls import safe_steps
from streamreach.sets.rounding import EPS, Floats, gamma, inverse_defect

TRIES = 3  # sizes for one haven
REGROW = 32  # havens, after which the next larger size is tried again


class Haven(NamedTuple):
    offset: Floats
    goal: Floats  # as a `Run` takes it: a window that meets it is in the haven
    states: Floats  # how far its round goes from the resting point, on the axes of a `LoopTube`
    inputs: Floats
    proved: bool


class Havens:
    """A gain, and the havens that go with it. Those that are proved hold for as long as their model sets do."""

    def __init__(self, circuit: Circuit, central: Central, z: Floats, parked: bool = False) -> None:
        """The gain is chosen at the resting point z. A body that is `parked` has none, and the smallest haven."""
        self._circuit, charge = circuit, circuit.charge
        room, linear = room_at(charge, z), linearised(circuit, central, z)
        self._tuning: Tuning = gains.tuned(
            linear, charge.lag, charge.horizon, bool(charge.allowed.solid.all()) and not parked
        )
        if parked and self._tuning.sizes:
            self._tuning = self._tuning._replace(sizes=[gains.LEAST * own for own in (1, 2, 5)])
        self.gain = np.zeros((len(room), *circuit.size))
        self.gain.reshape(len(room), -1)[:, circuit.entries] = self._tuning.gain * room[:, None]
        self.settle, self.in_sight = self._tuning.settle, bool(self._tuning.sizes)
        # A parked body is taken to stay where its round ends. In one time constant at full pace, it rolls all its way.
        self._shortest = min(math.ceil(self.settle / -math.log(gains.SETTLED)), circuit.longest // 2) if parked else 1
        self._held, self._sum = circuit.entries[linear.held], self.gain.sum(axis=1)
        self._size, self._made, self._z = 0, 0, z.copy()
        self._last: Haven | None = None

    def offset_at(self, z: Floats) -> Floats:
        """Under which the loop rests at the signals z. Later resting points are sought from there."""
        self._z, self._last = z.copy(), None
        return z[self._circuit.charge.signals] - self._sum @ z

    def turned(self, shift: Floats) -> Floats:
        """The states are now reported with whole turns added. Returns what that adds to an offset."""
        self._z[: len(shift)] += shift
        self._last = None
        return -self._sum[:, : len(shift)] @ shift

    def _rest(self, central: Central, offset: Floats) -> Floats:
        """Newton's method. Its error only makes the haven harder to prove."""
        charge, z = self._circuit.charge, self._z.copy()
        free, loop = np.r_[self._circuit.relevant, charge.signals], self._sum - np.eye(len(z))[charge.signals]
        for _ in range(NEWTON if charge.problem.basis.curved else 1):
            change, slopes = steady(self._circuit, central, z)
            try:
                step = np.linalg.solve(np.vstack([slopes, loop])[:, free], -np.r_[change, offset + loop @ z])
            except np.linalg.LinAlgError:
                break
            z[free] += np.where(np.isfinite(step), step, 0)
            if (np.abs(step) <= 1e-6 * (1e-3 + np.abs(z[free]))).all():
                break
        return z

    def _goal(self, rest: Floats, shape: Floats) -> Floats:
        """With T near the inverse of the shape G, |T (w - rest)| <= 1 - |I - T G| proves that w is in the haven."""
        rows, center = np.linalg.inv(shape), rest.ravel()[self._held]
        defect = inverse_defect(rows, shape).sum(axis=1).max()
        reach = 1 - defect * (1 + gamma(len(rows))) - gamma(len(rows)) * (np.abs(rows) @ np.abs(center)) - 8 * EPS
        goal = np.zeros((len(rows), rest.size + 2))
        goal[:, self._held], goal[:, -2], goal[:, -1] = rows, rows @ center - reach, rows @ center + reach
        return goal

    def _is_safe(self, tube: LoopTube) -> bool:
        times, states = tube.states.shape[1] - 1, np.ascontiguousarray(tube.states[:, :-1])
        return tube.met and self._circuit.allowed_steps(tube, 0) == times == safe_steps(self._circuit.regions, states)

    def _tried(self, lanes: list[Central], offset: Floats, rest: Floats, size: float) -> tuple[Haven, bool]:
        """And whether it came back into itself, safely or not."""
        circuit, shape = self._circuit, np.zeros((rest.size, len(self._held)))
        shape[self._held] = size * self._tuning.shape
        goal, offsets = (
            self._goal(rest, shape[self._held]),
            np.tile(offset, (min(2 * self.settle + 9, circuit.longest), 1)),
        )
        tubes = [
            circuit.run(lane, rest, self.gain, offsets, circuit.anywhere, goal, self._shortest, shape=shape)
            for lane in lanes
        ]
        states, inputs = (np.abs(own - own[:, :1].mean(axis=0)).max(axis=(0, 1)) for own in tubes[0][:2])
        return Haven(offset, goal, states, inputs, all(map(self._is_safe, tubes))), tubes[0].met

    def about(self, lanes: list[Central], offset: Floats) -> Haven:
        """The haven at which this offset rests. If none is proved, the smallest that was tried, as a guide."""
        if self._last and self._last.proved and (self._last.offset == offset).all():
            return self._last
        z, sizes, self._made = self._rest(lanes[0], offset), self._tuning.sizes, self._made + 1
        self._size = max(self._size - (self._made % REGROW == 0), 0)
        rest, found = np.tile(z, (self._circuit.size[0], 1)), list[tuple[Haven, bool]]()
        for at in range(self._size, self._size + min(TRIES, len(sizes))):
            found.append(self._tried(lanes, offset.copy(), rest, sizes[at % len(sizes)]))
            if (haven := found[-1][0]).proved:
                self._size, self._z, self._last = at % len(sizes), z, haven
                return haven
        return min(found, key=lambda own: (not own[1], own[0].states.sum()))[0]

    def missed(self) -> None:
        """No policy was found that ends in a haven; a smaller one might have done."""
        self._size = min(self._size + 1, max(len(self._tuning.sizes) - 2, 0))
