"""Where each term stands in a forecast's rows of coefficients. Nothing else knows the order:

constant | model factors | terms of the start | then for each step: inputs, products, noise, fresh
"""

from typing import NamedTuple

from streamreach.compiling.jit import leaf
from streamreach.reach.task import Task

MODEL = 1  # the column of the first model factor


class Layout(NamedTuple):
    """How many columns there are of each kind."""

    model: int
    start: int
    inputs: int  # for each sample
    stride: int  # samples in a step
    products: int
    noise: int
    fresh: int  # one for each state


@leaf
def layout_of(task: Task) -> Layout:
    last = task.models.rows[len(task.models.rows) - 1]
    return Layout(
        model=last["first"] + last["size"],
        start=len(task.start.even) - 1,
        inputs=len(task.inputs.even) - 1,
        stride=task.course.stride,
        products=task.keep * (task.keep + 1) // 2,
        noise=len(task.noise.even) - 1,
        fresh=len(task.models.rows),
    )


@leaf
def start_at(layout: Layout) -> int:
    return MODEL + layout.model


@leaf
def width_before(layout: Layout, step: int) -> int:
    """Return the columns in use before a step, counted from zero.

    The states that it leads to have those of the next.
    """
    growth = layout.stride * layout.inputs + layout.products + layout.noise + layout.fresh
    return start_at(layout) + layout.start + step * growth


@leaf
def input_at(layout: Layout, time: int) -> int:
    return width_before(layout, time // layout.stride) + time % layout.stride * layout.inputs


@leaf
def products_at(layout: Layout, step: int) -> int:
    return width_before(layout, step) + layout.stride * layout.inputs


@leaf
def noise_at(layout: Layout, step: int) -> int:
    return products_at(layout, step) + layout.products


@leaf
def fresh_at(layout: Layout, step: int) -> int:
    return noise_at(layout, step) + layout.noise


@leaf
def values_before(layout: Layout, step: int) -> int:
    """Return how many coefficients the states of all earlier steps have."""
    return layout.fresh * step * (width_before(layout, 1) + width_before(layout, step)) // 2


@leaf
def state_at(layout: Layout, step: int, state: int) -> slice:
    """Return where a trace's values have the coefficients of a state after a step."""
    width = width_before(layout, step + 1)
    first = values_before(layout, step) + state * width
    return slice(first, first + width)
