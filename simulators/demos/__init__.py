"""The demos of `streamreach demo`. Each joins a simulated plant, the runtime and a subscriber by sockets."""

from typing import Any

from .base import Demo
from .batches import BatchDemo
from .forecasting import ForecastDemo
from .guarding import GuardDemo

GUARDED = ("rover", "pendulum", "cartpole", "scanner")  # These plants show the guard unless told otherwise.


def demo_for(plant: Any, guard: bool | None) -> type[Demo]:
    """Choose the demo for a simulated plant. If `guard` is None, the plant decides whether the loop is closed."""
    if guard or (guard is None and plant.name in GUARDED):
        return GuardDemo
    return BatchDemo if getattr(plant, "batches", ()) else ForecastDemo
