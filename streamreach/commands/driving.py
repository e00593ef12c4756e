"""A simulated plant under its reckless driver, with or without a guard between them."""

import time
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streamreach.errors import ConfigError
from streamreach.formats.configs.loading import Config, load_config
from streamreach.monitor.forecast import Forecast
from streamreach.runtime.remote import RemoteGuard
from streamreach.sets.rounding import Floats

PATIENCE = 5.0  # seconds that a simulation waits for a command


class Move(NamedTuple):
    x: Floats
    u: Floats
    following: Floats
    violated: str | None  # the region that the following state violates; the plant then starts anew
    command: dict[str, Any] | None
    forecast: Forecast | None


def has_scanner(plant: Any) -> bool:
    return hasattr(plant, "walls")


def guarded_config(plant: Any) -> Config:
    if not (getattr(plant, "regions", None) or has_scanner(plant)):
        raise ConfigError(f"the simulated plant {plant.name!r} has no regions for a guard to keep safe")
    return load_config(plant.guarded_config())


def remote_guard(plant: Any, name: str, source: str, sink: str | None, **login: Any) -> RemoteGuard:
    return RemoteGuard(name, source, sink, fallback=guarded_config(plant).design().input_box.mean(axis=0), **login)


def drive(plant: Any, guard: RemoteGuard | None, seed: int, rate: float = 0) -> Iterator[Move]:
    """Yield the plant's moves without end, at `rate` steps a second; zero is flat out."""
    regions, rng = guarded_config(plant).design().regions, np.random.default_rng(seed)
    x, due = plant.first_state(rng), time.monotonic()
    for k in count():
        due = due + (rate and 1 / rate)
        time.sleep(max(due - time.monotonic(), 0))
        wish = plant.wish(x, k, rng)
        seen = plant.scan(x) if has_scanner(plant) else None
        command = guard.step(x, wish, PATIENCE, obstacles=seen) if guard else None
        u = np.array(command["u"]) if command else wish
        following = plant.respond(x, u, rng)
        violated = next((region.name for region in regions if region.first_risk(np.array([[following]] * 2))), None)
        violated = "wall" if has_scanner(plant) and plant.touches(following) else violated
        yield Move(x, u, following, violated, command, guard.forecast if guard else None)
        x = plant.first_state(rng) if violated else following
        if violated and guard:
            guard.reset()


class Tally:
    """Counts moves as they pass."""

    def __init__(self) -> None:
        self.steps = self.violations = self.changed = self.certified = 0
        self.lasting: int | None = None  # unless no command speaks of it

    def add(self, move: Move) -> None:
        command = move.command or {}
        self.steps, self.violations = self.steps + 1, self.violations + (move.violated is not None)
        self.changed += command.get("changed", False)
        self.certified += command.get("certified", False)
        if "lasting" in command:
            self.lasting = (self.lasting or 0) + command["lasting"]

    def __str__(self) -> str:
        return (
            f"{self.steps} steps, {self.violations} violations; "
            f"{self.certified} inputs certified, {self.changed} changed by the guard"
        ) + ("" if self.lasting is None else f"; {self.lasting} commands lasted")
