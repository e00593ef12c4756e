"""The last usable model sets. A guard falls back on them when the present ones are void, or know too little."""

import numpy as np

from streamreach.guard import tuning
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats


def _knows_gain(models: ModelSet, variables: Floats, input_box: Floats) -> bool:
    """Return whether swinging some input from its least to its greatest value has an effect that is known."""
    problem = models.problem
    signals = problem.basis.graph.variables[:, 1]
    for at, ends in enumerate(input_box.T):
        least, most = (np.where(signals == problem.states + at, end, np.nan_to_num(variables)) for end in ends)
        with np.errstate(all="ignore"):
            effect, uncertainty = models.effect(least, most)
        if (np.abs(effect) > tuning.SURE * uncertainty).any():
            return True
    return False


class ModelMemory:
    def __init__(self, input_box: Floats) -> None:
        self._input_box = input_box
        self.latest: list[ModelSet] = []  # The engine notes here the model sets of each forecast.
        self.usable: list[ModelSet] = []

    def retire(self, variables: Floats) -> None:
        """Note that the latest model sets are given up. They are kept if they know a gain, or if no others are."""
        latest, self.latest = self.latest, []
        if latest and (not self.usable or _knows_gain(latest[0], variables, self._input_box)):
            self.usable = latest
