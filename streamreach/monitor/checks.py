"""Notice when the plant does what the assumptions rule out."""

import numpy as np

from streamreach.compiling.jit import leaf
from streamreach.learning.noise import coordinates, face_ranges
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import EPS, Floats, Ints
from streamreach.terms.angles import GRAIN, whole_turns


def input_faces(inputs: CPZ | None) -> Floats:
    """Return rows (normal, lo, hi) of a polytope around the input set, which for a zonotope is the set itself."""
    if inputs is None:
        return np.zeros((0, 2))
    mix, _, faces = coordinates(np.array(inputs.generators))
    normals = np.vstack([np.eye(len(mix)), faces]) @ np.linalg.inv(mix)
    return np.ascontiguousarray(np.column_stack([normals, *face_ranges(inputs, normals)]))


@leaf
def inspect(expected: Floats, slot: int, sensor: Floats, faces: Floats, rates: Floats, z: Floats) -> tuple[int, bool]:
    """Return the first state that is outside what was forecast for this slot, or -1; and whether the input is outside
    its set.

    The slot is cleared for its next use. `rates` has the limit on each input's change, and then its last value.
    """
    n, left, outside = len(sensor), -1, False
    for i in range(n - 1, -1, -1):
        reach = sensor[i] + (sensor[i] > 0) * EPS * (abs(z[i]) + sensor[i])
        if z[i] + reach < expected[0, slot, i] or z[i] - reach > expected[1, slot, i]:
            left = i
        expected[0, slot, i], expected[1, slot, i] = -np.inf, np.inf
    for face in range(len(faces)):
        value, size = 0.0, 0.0
        for v in range(len(z) - n):
            value, size = value + faces[face, v] * z[n + v], size + abs(faces[face, v] * z[n + v])
        outside |= value + 16 * EPS * size < faces[face, -2] or value - 16 * EPS * size > faces[face, -1]
    for v in range(rates.shape[1]):
        outside |= abs(z[n + v] - rates[1, v]) > rates[0, v] + (rates[0, v] > 0) * 2 * EPS * (
            rates[0, v] + abs(rates[1, v])
        )
        rates[1, v] = z[n + v]
    return left, outside


@leaf
def expect(expected: Floats, slot: int, box: Floats, steps: int) -> None:
    """Narrow the ring of expected boxes by the first steps of a forecast made at this slot."""
    for step in range(steps):
        at = (slot + 1 + step) % expected.shape[1]
        for i in range(box.shape[2]):
            expected[0, at, i] = max(expected[0, at, i], box[0, step, i])
            expected[1, at, i] = min(expected[1, at, i], box[1, step, i])


class Checker:
    """Holds each sample against the input set and its rate, and against what earlier forecasts said of its step."""

    def __init__(self, horizon: int, sensor: Floats, angles: Ints, faces: Floats, rate: Floats | None) -> None:
        self._rates = np.zeros((2, 0)) if rate is None else np.array([rate, rate])
        self._before = np.full(self._rates.shape[1], np.nan)  # the input before the last sample's
        self._unexpected = np.full((2, 1, len(sensor)), [[[-np.inf]], [[np.inf]]])
        self._expected, self._slot = np.empty((2, horizon, len(sensor))), 0
        self._angles, self._faces, self._slack = angles, faces, sensor.copy()
        self._slack[angles] += GRAIN
        self.state_left = self.input_left = False  # since the last forecast
        self.outside = False  # whether the last sample's input was
        self.strayed = False  # whether a state has left a forecast since this was last cleared
        self.forget()

    def forget(self) -> None:
        self._rates[1] = np.nan
        self.forget_states()

    def forget_states(self) -> None:
        self._expected[0], self._expected[1] = -np.inf, np.inf

    def turn(self, shift: Floats) -> None:
        """Follow the angles to where they are reported now."""
        self._expected[:, :, self._angles] += shift

    def check(self, z: Floats, start: Floats | None) -> tuple[int, bool]:
        """Check the next sample as `inspect` does. `start` is the box of the initial set, if an episode starts here."""
        self._slot = slot = (self._slot + 1) % self._expected.shape[1]
        if start is not None:
            self._expected[:, slot], angles = start, self._angles
            self._expected[:, slot, angles] += whole_turns(z[angles] - start[:, angles].mean(axis=0))
        self._before = self._rates[1].copy() if len(self._before) else self._before
        left, outside = inspect(self._expected, slot, self._slack, self._faces, self._rates, z)
        self.state_left |= left >= 0
        self.strayed |= left >= 0
        self.input_left, self.outside = self.input_left | outside, outside
        return left, outside

    def check_input(self, z: Floats) -> bool:
        """Return whether the last sample's input, which has become known only now, is outside its set or rate."""
        self._rates[1] = self._before
        outside = inspect(self._unexpected, 0, self._slack, self._faces, self._rates, z)[1]
        self.input_left |= outside
        return outside

    def expect(self, box: Floats, steps: int) -> None:
        expect(self._expected, self._slot, box, steps)
