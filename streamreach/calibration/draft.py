"""A config while it is being completed."""

from copy import deepcopy
from typing import Any

from streamreach.formats.configs.endpoints import validated
from streamreach.learning.problem import Problem
from streamreach.monitor.problems import direct_problem, one_step_problem
from streamreach.monitor.settings import Settings

ANY_BOUND = {"radius": 1.0}
Sections = dict[str, Any]


class Draft:
    """The user's settings, and the changes to them so far."""

    def __init__(self, settings: Settings) -> None:
        self._given = settings.model_dump(include=set(Settings.model_fields), exclude_none=True)
        self._given.get("body", {}).pop("stop", None)  # No model depends on it.
        self.changes: Sections = {
            "plant": {},
            "model": {},
            "noise": {"process": ANY_BOUND},
            "forecast": {},
            "guard": {},
            "direct": [],
            "response": [],
        }

    def settings(self, **more: Any) -> Settings:
        data = deepcopy(self._given)
        for layer in (self.changes, more):
            for key, value in layer.items():
                merged = value if isinstance(value, list) else data[key] | value
                data[key] = merged if isinstance(merged, list) else {k: v for k, v in merged.items() if v is not None}
        return validated(Settings, data, "config")

    def problem(self, direct: Sections | None = None) -> Problem:
        """Return the one-step model, or this direct one."""
        settings = self.settings(direct=[direct | {"noise": ANY_BOUND}] if direct else [], forecast={"initial": None})
        first = one_step_problem(settings)
        return direct_problem(settings, first, settings.direct[0]) if direct else first
