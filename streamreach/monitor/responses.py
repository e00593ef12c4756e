"""The sections `[[response]]` of a config, turned into what the response models compute with."""

import numpy as np

from streamreach import limits
from streamreach.errors import ConfigError
from streamreach.monitor.sections import ResponseSection
from streamreach.responses.filters import Filters
from streamreach.responses.spec import ResponseSpec


def _filters_of(section: ResponseSection, inputs: list[str], key: str) -> Filters:
    for name in ("delay", "lag", "center"):
        if len(getattr(section, name)) != len(inputs):
            raise ConfigError(f"{key}: {name} needs a number for each input: {', '.join(inputs) or 'there are none'}")
    shape = section.order, section.curved, section.integrates, section.immediate
    filters = Filters(tuple(section.delay), tuple(section.lag), tuple(section.center), *shape)
    if filters.size > limits.RESPONSE_TERMS:
        raise ConfigError(f"{key} has {filters.size} terms, over the limit of {limits.RESPONSE_TERMS}; lower its order")
    return filters


def response_of(section: ResponseSection, inputs: list[str], horizon: int) -> ResponseSpec:
    key = f"the response of {section.state!r}"
    filters, steps = _filters_of(section, inputs, key), np.array(section.steps, np.int64)
    size, generators = filters.size, np.zeros((filters.size, filters.size))
    if len(section.weights) != size or [len(row) for row in section.generators] != list(range(1, size + 1)):
        raise ConfigError(
            f"{key} has {size} terms, so it needs {size} weights, and as many generators with 1, 2 and so on entries; "
            "`streamreach calibrate` writes them"
        )
    generators[np.tril_indices(size)] = [entry for row in section.generators for entry in row]
    if steps[-1] < horizon:
        raise ConfigError(
            f"{key} has bounds up to step {steps[-1]}, but forecast.horizon is {horizon}; calibrate again"
        )
    bounds, carry, spans = np.array(section.bound), np.array(section.carry), np.array(section.spans, np.int64)
    load = np.inf if section.load is None else section.load
    return ResponseSpec(
        filters, np.array(section.weights), generators, steps, bounds, carry, spans, section.drift, load
    )
