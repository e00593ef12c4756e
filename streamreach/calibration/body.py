"""A model for a body with a pose. Nothing depends on where it is or where it points.

Its way in a step is fitted in its own frame, forward and left, and then turned by the heading.
"""

from typing import Any

import numpy as np

from streamreach.calibration.options import Options
from streamreach.calibration.record import Record
from streamreach.monitor.settings import Settings


def _turned(term: str, wave: str) -> str:
    depths = np.cumsum([(character == "(") - (character == ")") for character in term])
    is_sum = any(character == " " and depth == 0 for character, depth in zip(term, depths, strict=True))
    return f"({term})*{wave}" if is_sum else f"{term}*{wave}"


def model_of(settings: Settings, record: Record) -> dict[str, Any]:
    """The pose's rows have no constant, as a parked body stays parked."""
    assert settings.body is not None
    plant, (east, north, heading) = settings.plant, settings.body.pose
    options = Options(plant, record, [plant.states.index(name) for name in settings.body.pose])
    rows = {state: options.of(at)[0] for at, state in enumerate(plant.states)}
    forward, left, cosine, sine = rows[east], rows[north], f"cos({heading})", f"sin({heading})"
    rows[east] = [*(_turned(term, cosine) for term in forward), *(_turned(term, sine) for term in left)]
    rows[north] = [*(_turned(term, sine) for term in forward), *(_turned(term, cosine) for term in left)]
    terms = {state: row if state in settings.body.pose else [*row, "1"] for state, row in rows.items()}
    return {"change": True, "terms": terms}
