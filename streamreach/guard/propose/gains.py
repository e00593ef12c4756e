"""Design a gain and the shape of a terminal set, from the linearised nominal model. Both are proved elsewhere.

Gains come from LQR at several weights. The one is taken whose terminal set uses least of the limits, and settles soon.
"""

from typing import NamedTuple

import numpy as np

from streamreach.guard import tuning
from streamreach.sets.rounding import Floats, Ints


class Linear(NamedTuple):
    """e+ = a e + b u + noise w with |w| <= 1, for the entries e of a window. Inputs are in units of their room."""

    a: Floats
    b: Floats
    noise: Floats
    leaks: Floats  # (states, factors, entries): the share that a spread adds to a state's noise, by uncertainty.
    input_leaks: Floats  # The same for a spread of the inputs.
    errors: Floats  # Of the readings of each entry.
    held: Ints  # The entries that a terminal set bounds: all but the present given inputs.
    walls: Floats  # Rows of weights on the entries, which regions limit.
    widths: Floats  # The room at each wall, or infinity if that is not known.
    before: Floats | None  # With a rate, this maps the entries to the last input.
    rate: Floats | None


class GainDesign(NamedTuple):
    gain: Floats
    shape: Floats  # The generators of the smallest terminal set, over the entries that it bounds.
    sizes: list[float]  # The multiples of that worth trying, best first; none if no terminal set is in sight.
    settle: int  # Steps.


def scales(a: Floats, push: Floats, lag: int, stride: int) -> Floats:
    """Return how far these generators, added at every step, soon move each entry. Unstable growth is left out."""
    total = np.zeros(len(a))
    if len(a) and np.isfinite(a).all():
        a = a / max(np.abs(np.linalg.eigvals(a)).max(), 1)
    for _ in range(tuning.BRIEF * stride + lag):
        total, push = total + np.abs(push).sum(axis=1), a @ push
    return np.where(total > 0, total, 1.0)


def _regulators(plant: Linear, doublings: int) -> Floats:
    """Return an LQR gain for each weight, by the doubling algorithm, even for a plant that cannot be stabilised."""
    a, b, eye = plant.a, plant.b, np.eye(len(plant.a))
    walls = plant.walls / plant.widths[:, None]
    heavy, light = (float(pick((walls**2).sum(axis=1))) for pick in (np.max, np.min))
    weights = np.geomspace(max(light, 1e-6 * heavy) / tuning.LQR_SPREAD, heavy * tuning.LQR_SPREAD, tuning.LQR_WEIGHTS)[
        :, None, None
    ]
    cost, price, base = walls.T @ walls + 1e-3 * light * eye + 0 * weights, np.eye(b.shape[1]), 0 * b.T
    if plant.before is not None and plant.rate is not None:  # Then it is the input's change that is chosen.
        base, price = plant.before, np.diag(1 / np.clip(plant.rate, 1e-6, 2) ** 2)
        a, cost = a + b @ base, cost + weights * (base.T @ base)
    power, reach = a + 0 * weights, b @ np.linalg.inv(price) @ b.T / weights
    for _ in range(doublings + 2):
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
    """What noise and a start within a terminal set do under one gain, as shares of the states' and inputs' limits."""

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
        for _ in range(tuning.FEEDING_ROUNDS):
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

    def terminal_set(self, stride: int) -> tuple[float, GainDesign] | None:
        """Return a score and a design, if a terminal set fits.

        It is a box in the coordinates in which the tube is round, square to the tightest limits.
        """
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
        states, inputs = self._shares(self._used + tuning.SMALLEST_SET * start)
        if not (left[-1] < tuning.SETTLED and max(states, inputs) < 1):
            return None
        settle = len(left) - int((left[::-1] < tuning.SETTLED).argmin())
        wanted = np.where(np.arange(start.shape[1]) < self._first, *tuning.ROOMY)
        roomy, fits = (float(((share - self._used) / (start + 1e-300)).min()) for share in (wanted, 0.9))
        top = min(max(roomy, min(fits, 2.0)), 1e9)
        sizes = [top / part for part in (1, 3, 10, 100) if top / part > 1.1 * tuning.SMALLEST_SET] + [
            tuning.SMALLEST_SET,
            3 * tuning.SMALLEST_SET,
        ]
        score = states + inputs + max(settle, tuning.QUICK * stride) / len(left) / 2
        return score, GainDesign(self.gain, shape, sizes, settle)


def _tubes(plant: Linear, lag: int, feedback: bool, doublings: int, stride: int = 1) -> tuple[list[_Tube], Floats]:
    """Return the tubes without a gain and with each LQR gain, in coordinates of like size, and each entry's scale."""
    more = stride.bit_length() - 1
    scale = scales(plant.a, np.hstack([plant.b, plant.noise]), lag, stride)
    walls = plant.walls * scale
    scaled = plant._replace(
        a=plant.a * scale / scale[:, None],
        b=plant.b / scale[:, None],
        noise=plant.noise / scale[:, None],
        leaks=plant.leaks * scale,
        errors=plant.errors / scale,
        walls=walls,
        widths=np.where(np.isfinite(plant.widths), plant.widths, tuning.ONE_SIDED * np.abs(walls).sum(axis=1)) + 1e-300,
        before=None if plant.before is None else plant.before * scale,
    )
    found = [np.zeros(plant.b.T.shape), *(_regulators(scaled, tuning.DOUBLINGS + more) if feedback else ())]
    return [_Tube(scaled, gain, doublings + more) for gain in found if np.isfinite(gain).all()], scale


def designed(plant: Linear, lag: int, horizon: int, feedback: bool, stride: int) -> GainDesign:
    """Without a terminal set in sight, take the gain with the narrowest tube over twice the horizon. It may be zero."""
    tubes, scale = _tubes(plant, lag, feedback, tuning.DOUBLINGS, stride)
    candidates = list(filter(None, (tube.terminal_set(stride) for tube in tubes)))
    if not candidates:
        narrowest = min(tubes, key=lambda tube: tube.brief_score(2 * horizon * stride))
        return GainDesign(narrowest.gain / scale, np.zeros((0, 0)), [], 0)
    best = min(candidates, key=lambda candidate: candidate[0])[1]
    return best._replace(gain=best.gain / scale, shape=best.shape * scale[plant.held, None])


def least_use(plant: Linear, lag: int) -> float:
    """Return the share of the states' limits plus that of the inputs' which the tube uses, under the best gain."""
    return min(
        tube.brief_score(tuning.JUDGED_STEPS) for tube in _tubes(plant, lag, True, tuning.JUDGED_STEPS.bit_length())[0]
    )
