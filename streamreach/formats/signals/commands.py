"""The messages of a relay: a wish that comes, and a command that leaves in the form that the inputs' fields give."""

from typing import Any

import numpy as np

from streamreach.errors import MessageError
from streamreach.formats.signals.paths import follow, members, number_of, steps_of
from streamreach.monitor.sample import vector
from streamreach.monitor.sections import Signal
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats


def _nested(values: list[tuple[list[str], float]]) -> Any:
    """Return the message that has each value at its path. Steps that are numbers make a list, filled up with zeros."""
    if not values[0][0]:
        return values[0][1]
    keys = dict.fromkeys(steps[0] for steps, _ in values)
    inner = {key: _nested([(steps[1:], value) for steps, value in values if steps[0] == key]) for key in keys}
    if all(map(str.isdecimal, keys)):
        return [inner.get(str(at), 0.0) for at in range(max(map(int, keys)) + 1)]
    return inner


class Commands:
    """Of the inputs that the guard chooses."""

    def __init__(self, settings: Settings) -> None:
        fields = [(name, settings.stream.fields[name]) for name in settings.chosen]
        self._specs = {name: field for name, field in fields if isinstance(field, Signal)}
        self.topic = str(self._specs[settings.chosen[0]].topic)
        self.paths = [
            steps_of(spec.field) if spec.field is not None else [name] * (len(fields) > 1)
            for name, spec in self._specs.items()
        ]
        self._scales, self._offsets = np.array([(spec.scale, spec.offset) for spec in self._specs.values()]).T

    def written(self, u: Floats) -> Any:
        return _nested(list(zip(self.paths, ((u - self._offsets) / self._scales).tolist(), strict=True)))

    def read(self, message: Any) -> Floats:
        """A wish has the command's form, but a Twist and a TwistStamped do for each other. Raises MessageError."""
        values = []
        for name, steps in zip(self._specs, self.paths, strict=True):
            plain = steps[1:] if steps[:1] == ["twist"] else steps
            found = (follow(message, path) for path in (steps, plain, ["twist", *plain], [name], ["value"], ["data"]))
            value = next((value for value in found if value is not None and not members(value)), None)
            if value is None:
                raise MessageError(f"the wish has no {'.'.join(steps) or 'value'} for {name}")
            values += vector(name, number_of(value), 1)
        return np.array(values) * self._scales + self._offsets
