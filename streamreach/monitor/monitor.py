"""The monitor as Python programs see it."""

from numpy.typing import ArrayLike

from streamreach.monitor.design import Design
from streamreach.monitor.engine import Engine
from streamreach.monitor.forecast import Forecast
from streamreach.monitor.sample import Episode, Sample, make_sample
from streamreach.monitor.settings import Settings
from streamreach.sets.cpmz import CPMZ


class Monitor:
    """Learns a plant from its samples and forecasts the sets that it can reach. It does no I/O of its own."""

    def __init__(self, config: Settings) -> None:
        self._engine = Engine(Design(config))

    def step(
        self,
        x: ArrayLike,
        u: ArrayLike | None = None,
        *,
        k: int | None = None,
        episode: Episode = None,
        t: float | None = None,
        plan: ArrayLike | None = None,
    ) -> Forecast:
        """Learn from the state `x` at step `k` and the input `u` applied to it, and forecast the steps that follow.

        Without `k`, each call is the next step. A malformed sample raises MessageError and counts as a gap.
        """
        engine = self._engine
        try:
            sample = make_sample(engine.design.states, engine.design.inputs, x, u, k, episode, t, plan)
        except ValueError:
            if k is None and t is None and engine.head:  # the call itself was the step
                engine.observe(Sample(None, None, engine.head.episode))
            engine.forget_recent()
            raise
        engine.observe(sample)
        return engine.forecast()

    @property
    def monomials(self) -> list[str]:
        """The basis: what each column of the model multiplies."""
        return list(self._engine.design.problems[0].basis.names)

    @property
    def model_set(self) -> CPMZ | None:
        """All models that explain the data so far; None while learning or once falsified."""
        sets = [lane.as_cpmz() for lane in self._engine.supervisor.lanes()]
        for other in sets[1:]:
            sets[0] = CPMZ.from_entries(sets[0].entries.union(other.entries), other.shape)
        return sets[0] if sets else None

    @property
    def counts(self) -> dict[str, int]:
        """How many samples, transitions and events of each kind there have been."""
        return dict(self._engine.counts)
