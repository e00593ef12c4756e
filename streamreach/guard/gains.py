"""Choose a gain, and the shape of a haven, from the central model's linearisation. Any choice is sound: it is proved.

Gains come from LQR at several weights. The one is taken whose haven uses least of the limits, and settles soon.
"""

from typing import NamedTuple

import numpy as np

from streamreach.sets.rounding import Floats, Ints

WEIGHTS, SPREAD = 10, 1e4  # of the inputs are tried, from this factor below the states' weights to as far above
DOUBLINGS = 8  # the tubes are followed for two to this power steps
BRIEF = 10  # steps: what full inputs do in that time is a state's scale
ONE_SIDED = 10  # scales that stand in for the width of a limit without an opposite
LEAST = 1.3  # a haven is at least this many times the tube that noise alone makes
ROOMY = 0.15, 0.5  # a haven is made as large as takes these shares of the states' and of the inputs' limits
QUICK = 40  # steps: to settle sooner is worth nothing, as a high gain does badly once inputs are trimmed
ROUNDS = 6  # in which the doubt about the model feeds on the tube
JUDGED = 50  # steps over which a model is judged
SETTLED = 0.05  # what is left of a start in the haven by then


class Linear(NamedTuple):
    """e+ = a e + b u + noise w with |w| <= 1, for the entries e of a window. Inputs are in units of their room."""

    a: Floats
    b: Floats
    noise: Floats
    leaks: (
        Floats  # (states, factors, entries): the models' doubt turns a spread into this share more of a state's noise
    )
    input_leaks: Floats
    errors: Floats  # of the readings of each entry
    held: Ints  # the entries that a haven holds: all but the given inputs of now
    walls: Floats  # rows of weights on the entries, which regions limit
    widths: Floats  # the room to use at each, or infinity if that is not known
    before: Floats | None  # with a rate: from the entries to the last input
    rate: Floats | None


class Tuning(NamedTuple):
    gain: Floats
    shape: Floats  # generators of the least haven, over the entries that it holds
    sizes: list[float]  # multiples of that worth trying, best first; none if no haven is in sight
    settle: int  # steps


def scales(a: Floats, push: Floats, lag: int) -> Floats:
    """How far these generators, added at every step, soon move each entry; but for an unstable growth."""
    total = np.zeros(len(a))
    if len(a) and np.isfinite(a).all():
        a = a / max(np.abs(np.linalg.eigvals(a)).max(), 1)
    for _ in range(BRIEF + lag):
        total, push = total + np.abs(push).sum(axis=1), a @ push
    return np.where(total > 0, total, 1.0)


def _regulators(plant: Linear) -> Floats:
    """A gain for each weight, by the doubling algorithm. It also serves a plant that cannot be stabilised."""
    a, b, eye = plant.a, plant.b, np.eye(len(plant.a))
    walls = plant.walls / plant.widths[:, None]
    heavy, light = (float(pick((walls**2).sum(axis=1))) for pick in (np.max, np.min))
    weights = np.geomspace(max(light, 1e-6 * heavy) / SPREAD, heavy * SPREAD, WEIGHTS)[:, None, None]
    cost, price, base = walls.T @ walls + 1e-3 * light * eye + 0 * weights, np.eye(b.shape[1]), 0 * b.T
    if plant.before is not None and plant.rate is not None:  # then the change of the input is what is chosen
        base, price = plant.before, np.diag(1 / np.clip(plant.rate, 1e-6, 2) ** 2)
        a, cost = a + b @ base, cost + weights * (base.T @ base)
    power, reach = a + 0 * weights, b @ np.linalg.inv(price) @ b.T / weights
    for _ in range(DOUBLINGS + 2):
        inverse = np.linalg.inv(eye + reach @ cost)
        step, turned = inverse @ power, power.swapaxes(1, 2)
        following = cost + turned @ cost @ step
        if not np.abs(following).max() < 1e14 * heavy:
            break
        cost, reach, power = following, reach + power @ inverse @ reach @ turned, power @ step
    return base - np.linalg.solve(weights * price + b.T @ cost @ b, b.T @ cost @ a)


def _powers(closed: Floats, doublings: int) -> Floats:
    powers, square = np.eye(len(closed))[None], closed
    for _ in range(doublings):
        powers, square = np.concatenate([powers, powers @ square]), square @ square
    return powers


class _Tube:
    """What noise, and a start in a haven, do under one gain. Limits count as shares: first states', then inputs'."""

    def __init__(self, plant: Linear, gain: Floats, doublings: int) -> None:
        self._plant, self.gain = plant, gain
        self._powers = _powers(plant.a + plant.b @ gain, doublings)
        seen = (gain * plant.errors)[:, plant.errors > 0]
        self._noise = self._powers @ np.hstack([plant.noise, plant.b @ seen])
        leaks = plant.leaks + plant.input_leaks @ gain
        fed = (
            np.abs(leaks.reshape(-1, leaks.shape[2]) @ self._noise)
            .sum(axis=0)
            .reshape(*leaks.shape[:2], -1)
            .sum(axis=1)
        )
        growth = np.ones(fed.shape[1])
        for _ in range(ROUNDS):
            growth[: len(fed)] = 1 + fed @ growth
        self._noise, self._contracts = self._noise * growth, bool((1 + fed @ growth < 1.1 * growth[: len(fed)]).all())
        inputs, direct = gain, np.abs(seen).sum(axis=1)
        if plant.before is not None and plant.rate is not None:
            rate = np.maximum(plant.rate, 1e-9)
            inputs, direct = np.vstack([gain, (gain - plant.before) / rate[:, None]]), np.r_[direct, direct / rate]
        self._limits, self._first = np.vstack([plant.walls / plant.widths[:, None], inputs]), len(plant.walls)
        self._used = np.abs(self._limits @ self._noise).sum(axis=2).cumsum(axis=0)
        self._used[:, self._first :] += direct

    def _shares(self, used: Floats) -> tuple[float, float]:
        return float(used[..., : self._first].max()), float(used[..., self._first :].max())

    def brief_score(self, steps: int) -> float:
        states, inputs = self._shares(self._used[:steps])
        score = states + inputs + 10 * max(inputs - 0.8, 0)
        return score if score < np.inf else np.inf

    def haven(self) -> tuple[float, Tuning] | None:
        """With its score. It is a box in the coordinates in which the tube is round, square to the tightest limits."""
        held = self._plant.held
        noise = np.concatenate(list(self._noise[:, held]), axis=1)
        moments = noise @ noise.T
        if not (self._contracts and np.abs(self._powers[-1]).max() < 1 and np.isfinite(moments).all()):
            return None
        root = np.linalg.cholesky(moments + np.diag(0.003 * np.diag(moments) + 1e-12 * moments.max() + 1e-18))
        tightest = self._limits[np.argsort(-self._used[-1])][:, held]
        axes = root @ np.linalg.qr((tightest @ root).T, mode="complete")[0]
        radii = np.abs(np.linalg.solve(axes, noise)).sum(axis=1)
        shape = axes * np.maximum(radii, max(radii.max() / 2, 1))
        moved = self._powers[:, :, held] @ shape
        left = np.abs(np.linalg.inv(shape) @ moved[:, held]).sum(axis=2).max(axis=1)
        start = np.abs(self._limits @ moved).sum(axis=2)
        states, inputs = self._shares(self._used + LEAST * start)
        if not (left[-1] < SETTLED and max(states, inputs) < 1):
            return None
        settle = len(left) - int((left[::-1] < SETTLED).argmin())
        wanted = np.where(np.arange(start.shape[1]) < self._first, *ROOMY)
        roomy, fits = (float(((share - self._used) / (start + 1e-300)).min()) for share in (wanted, 0.9))
        top = min(max(roomy, min(fits, 2.0)), 1e9)
        sizes = [top / part for part in (1, 3, 10, 100) if top / part > 1.1 * LEAST] + [LEAST, 3 * LEAST]
        return states + inputs + max(settle, QUICK) / len(left) / 2, Tuning(self.gain, shape, sizes, settle)


def _tubes(plant: Linear, lag: int, feedback: bool, doublings: int) -> tuple[list[_Tube], Floats]:
    """Without a gain and with each of LQR's, in coordinates of like size; and the scale of each entry."""
    scale = scales(plant.a, np.hstack([plant.b, plant.noise]), lag)
    walls = plant.walls * scale
    scaled = plant._replace(
        a=plant.a * scale / scale[:, None],
        b=plant.b / scale[:, None],
        noise=plant.noise / scale[:, None],
        leaks=plant.leaks * scale,
        errors=plant.errors / scale,
        walls=walls,
        widths=np.where(np.isfinite(plant.widths), plant.widths, ONE_SIDED * np.abs(walls).sum(axis=1)) + 1e-300,
        before=None if plant.before is None else plant.before * scale,
    )
    found = [np.zeros(plant.b.T.shape), *(_regulators(scaled) if feedback else ())]
    return [_Tube(scaled, gain, doublings) for gain in found if np.isfinite(gain).all()], scale


def tuned(plant: Linear, lag: int, horizon: int, feedback: bool) -> Tuning:
    """Without a haven in sight, the gain with the narrowest tube over twice the horizon. That may be none."""
    tubes, scale = _tubes(plant, lag, feedback, DOUBLINGS)
    if not (havens := [own for tube in tubes if (own := tube.haven())]):
        return Tuning(min(tubes, key=lambda tube: tube.brief_score(2 * horizon)).gain / scale, np.zeros((0, 0)), [], 0)
    best = min(havens, key=lambda own: own[0])[1]
    return best._replace(gain=best.gain / scale, shape=best.shape * scale[plant.held, None])


def least_use(plant: Linear, lag: int) -> float:
    """The share of the states' limits plus that of the inputs' which the tube uses, under the best gain."""
    return min(tube.brief_score(JUDGED) for tube in _tubes(plant, lag, True, JUDGED.bit_length())[0])
