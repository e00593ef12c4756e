"""The usual plants for nonlinear reachability, and runs of them. docs/nonlinear.md gives their sources."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamreach.sets.rounding import Floats

NOISE = 1e-4  # The bound on each state's disturbance in one step.
Law = Callable[[Floats, Floats], Floats]  # It takes states and inputs with a column for each run.


class Plant(NamedTuple):
    step: Law
    center: list[float]  # Of the initial set.
    radius: list[float]
    horizon: int
    terms: list[list[str]] | None = None  # The true ones of each state's change, if the plant is a map.
    inputs: tuple[list[float], list[float]] = [], []  # Their centre and radius.
    episodes: int = 10  # In its log.
    limit: tuple[int, float] | None = None  # A state, and the value that it must stay below.

    def runs(self, count: int, rng: np.random.Generator, extreme: bool) -> tuple[Floats, Floats]:
        """Return states and inputs as (steps, signals, runs). In `extreme` runs all stays at one limit for a while."""
        n, (middle, reach) = len(self.center), np.array(self.inputs)[..., None]
        start, drive = rng.uniform(-1, 1, (n, count)), np.sign(rng.uniform(-1, 1, (n + len(middle), count)))
        if extreme:
            start = np.where(rng.random(count) < 0.5, np.sign(start), start)
        states, inputs = [np.array(self.center)[:, None] + np.array(self.radius)[:, None] * start], []
        switching = rng.choice([0, 0.02, 0.1], count)
        for _ in range(self.horizon + 1):
            switched = np.where(rng.random(drive.shape) < switching, -drive, drive)
            drive = switched if extreme else rng.uniform(-1, 1, drive.shape)
            inputs.append(middle + reach * drive[n:])
            states.append(self.step(states[-1], inputs[-1]) + NOISE * drive[:n])
        return np.array(states[:-1]), np.array(inputs)


def euler(rates: Callable[[Floats], Floats], period: float) -> Law:
    return lambda x, u: x + period * rates(x)


def sampled(rates: Callable[[Floats], Floats], period: float) -> Law:
    """Return the flow over one period, by five steps of the classical Runge-Kutta method."""

    def step(x: Floats, u: Floats) -> Floats:
        h = period / 5
        for _ in range(5):
            first = rates(x)
            second = rates(x + h / 2 * first)
            third = rates(x + h / 2 * second)
            x = x + h / 6 * (first + 2 * second + 2 * third + rates(x + h * third))
        return x

    return step


def van_der_pol(x: Floats) -> Floats:
    return np.array([x[1], x[1] - x[0] - x[0] ** 2 * x[1]])


def laub_loomis(x: Floats) -> Floats:
    made = [1.4 * x[2], 2.5 * x[4], 0.6 * x[6], 2 + 0 * x[3], 0.7 * x[0], 0.3 * x[0], 1.8 * x[5]]
    decay = [0.9 + 0 * x[0], 1.5 + 0 * x[0], 0.8 * x[1], 1.3 * x[2], x[3], 3.1 + 0 * x[0], 1.5 * x[1]]
    return np.array(made) - np.array(decay) * x


def stirred_tank(x: Floats, u: Floats) -> Floats:
    """The states are the concentration less 0.5 mol/l and the temperature less 350 K. A controller sets the jacket."""
    h, transfer, concentration, temperature = 0.01, 500 / 239, 0.5 + x[0], 350 + x[1]
    reacted = h * 7.2e10 * np.exp(-8750 / temperature) * concentration
    warmed = h * (350 + transfer * (300 - 3 * x[0] - 6.9 * x[1])) + 100 * transfer * reacted
    losses = np.array([[h / 2], [h * (1 + transfer) / 2]])
    after = ((1 - losses) * [concentration, temperature] + [h - reacted, warmed]) / (1 + losses)
    return after - [[0.5], [350]] + h * u


REACTION = "(x1 + 0.5)*exp(25 - 8750/(x2 + 350))"
OSCILLATOR, ENZYMES = ([1.4, 2.4], [0.15, 0.05], 140), [1.2, 1.05, 1.5, 2.4, 1.0, 0.1, 0.45]
ENZYME_TERMS = ["x1 x3", "x2 x5", "x7 x2*x3", "1 x3*x4", "x1 x4*x5", "x1 x6", "x6 x2*x7"]
MAPS = {
    "Stirred tank": Plant(
        stirred_tank,
        [0.5, 0.4],
        [0.05, 0.3],
        100,
        [["1", "x1", REACTION, "u1"], ["1", "x1", "x2", REACTION, "u2"]],
        ([-0.4, 1.4], [0.1, 0.2]),
        30,
    ),
    "Van der Pol": Plant(euler(van_der_pol, 0.05), *OSCILLATOR, [["x2"], ["x1", "x2", "x1^2*x2"]]),
    "Laub-Loomis": Plant(euler(laub_loomis, 0.1), ENZYMES, [0.1] * 7, 200, [row.split() for row in ENZYME_TERMS]),
}
FLOWS = {"Van der Pol": Plant(sampled(van_der_pol, 0.05), *OSCILLATOR, limit=(1, 2.75))} | {
    f"Laub-Loomis, W = {width}": Plant(sampled(laub_loomis, 0.1), ENZYMES, [width] * 7, 200, limit=(3, most))
    for width, most in ((0.01, 4.5), (0.05, 4.5), (0.1, 5.0))
}
