"""The last usable model sets. A guard falls back on them when the present ones are void, or know too little."""

import numpy as np

from streamreach.guard import tuning
from streamreach.learning.models import ModelSet
from streamreach.sets.rounding import Floats


def _gains(models: ModelSet, variables: Floats, input_box: Floats) -> Floats:
    """Return the effect of swinging each input from its least to its greatest value, and its uncertainty."""
    problem, found = models.problem, []
    signals = problem.basis.graph.variables[:, 1]
    for at, ends in enumerate(input_box.T):
        least, most = (np.where(signals == problem.states + at, end, np.nan_to_num(variables)) for end in ends)
        with np.errstate(all="ignore"):
            found.append(models.effect(least, most))
    return np.reshape(found, (-1, 2, problem.states)).swapaxes(0, 1)


class ModelMemory:
    def __init__(self, input_box: Floats, fitted: bool) -> None:
        self._input_box, self._fitted = input_box, fitted
        self.latest: list[ModelSet] = []  # The engine notes here the model sets of each forecast.
        self.usable: list[ModelSet] = []

    def retire(self, variables: Floats) -> None:
        """Note that the latest model sets are given up. They are kept if they know a gain, or if no others are.

        A fitted model that is learnt anew in a closed loop can learn the controller, and so be sure of the wrong sign.
        Such a one is not kept.
        """
        latest, self.latest = self.latest, []
        if not (latest and self.usable):
            self.usable = self.usable or latest
            return
        effects, uncertainties = _gains(latest[0], variables, self._input_box)
        known = np.abs(effects) > tuning.SURE * uncertainties
        reversed_ = effects * _gains(self.usable[0], variables, self._input_box)[0] < 0
        if known.any() and not (self._fitted and (known & reversed_).any()):
            self.usable = latest
