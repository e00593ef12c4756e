"""What the monitor says about the steps after one sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from streamreach.monitor.sample import Episode
from streamreach.reach.bends import Bent
from streamreach.reach.tube import Tube
from streamreach.sets.cpz import CPZ
from streamreach.sets.rounding import Floats

Status = Literal["learning", "ok", "falsified"]
Event = dict[str, Any]


class Later:
    """Makes a tube when first called, as many forecasts are read for their boxes alone."""

    __slots__ = ("_arguments", "_make", "_tube")

    def __init__(self, make: Callable[..., Tube | Bent], *arguments: Any) -> None:
        self._make, self._arguments = make, arguments
        self._tube: Tube | Bent | None = None

    def __call__(self) -> Tube | Bent:
        if self._tube is None:
            self._tube = self._make(*self._arguments)
        return self._tube


@dataclass(frozen=True, eq=False, init=False)
class Forecast:
    """docs/wire.md describes each field. `lo[j]`, `hi[j]` and `sets[j]` hold the state at step k + j + 1.

    They are None unless the status is "ok". A bound that overflowed is infinite.
    """

    plant: str
    k: int
    episode: Episode
    t: float | None
    status: Status
    reason: str | None
    x: Floats | None
    lo: Floats | None
    hi: Floats | None
    overflow: int | None
    safety: dict[str, dict[str, Any]]
    assumptions: dict[str, Any]
    uncertainty: list[float] | None
    state_left: bool
    input_left: bool
    skipped: int
    events: Sequence[Event]
    _tube: Callable[[], Tube | Bent] | None = field(repr=False)
    u: Floats | None = None
    likely: dict[str, Any] | None = None
    command: dict[str, Any] | None = None
    sent: float | None = None  # this and the next two are for live forecasts
    age: float | None = None
    sender: str | None = None
    # The value of `beyond_data`; or a function and its arguments, which give that value when it is asked for.
    _beyond: Any = field(default=None, repr=False)

    def __init__(self, **fields: Any) -> None:
        object.__setattr__(self, "__dict__", fields)  # several times quicker than a frozen dataclass's own

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> "Forecast":
        """Make a forecast that keeps this dictionary itself, without a copy."""
        forecast = object.__new__(cls)
        object.__setattr__(forecast, "__dict__", fields)
        return forecast

    def _stamp(self, **fields: Any) -> None:
        """Set fields on the forecast's way to a user, before any user sees it."""
        self.__dict__.update(fields)

    @property
    def beyond_data(self) -> dict[str, Any] | None:
        """Return the first `step` at which the forecast may leave the range of the data, and the `signals` that may do
        so.
        """
        if type(self._beyond) is tuple:
            self._stamp(_beyond=self._beyond[0](*self._beyond[1:]))
        found: dict[str, Any] | None = self._beyond
        return found

    @property
    def sets(self) -> Sequence[CPZ] | None:
        """Return the set of each step.

        This is None without a forecast, and where a message was sent without its sets.
        """
        return self._tube() if self._tube else None
