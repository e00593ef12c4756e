"""The compiled forecast: an enclosure of R+ = M h(R x U) + W with a fixed budget of terms, rounding included.

Every quantity is a row of coefficients on one shared list of terms, each a monomial in factors and so within [-1, 1].
The model keeps its factors over the whole horizon. What a step cannot keep exact is bounded and added to its n fresh
terms, which also carry box noise. Later steps map those linearly: nothing is boxed twice.

In a layout without the model's factors, those go into the fresh terms too, as if the model could change at each step.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.handles import Handle
from streamreach.compiling.jit import aligned, kernel, leaf, padded
from streamreach.compiling.lanes import LANES, load, sizes, store, store_in
from streamreach.learning.transitions import allowance
from streamreach.reach import forms, images
from streamreach.reach.forms import BOUNDS, Sheet
from streamreach.reach.layout import (
    MODEL,
    Layout,
    fresh_at,
    input_at,
    layout_of,
    noise_at,
    products_at,
    start_at,
    state_at,
    values_before,
    width_before,
)
from streamreach.reach.task import Task, Terms, Trace, inputs_at
from streamreach.sets.rounding import TINY, Floats, Ints, dot_and_size, gamma, middle
from streamreach.terms.graph import Table
from streamreach.terms.intervals import ANYTHING

LARGE = 1e307
LOOSE = 4  # a state whose row is this many times as wide as its box goes on from the box


class Room(NamedTuple):
    """Work arrays of one forecast."""

    forms: Floats  # this and the next four make a Sheet
    bounds: Table
    ranges: Floats
    kept: Ints
    places: Ints
    out: Floats  # the rows of the states after the present step
    spreads: Floats  # of each state after each step
    lines: Floats  # four more rows
    scratch: Floats  # two rows of an entry for each state or term
    fresh: Floats
    rounding: Floats
    boxed: Floats  # the share of `fresh` that stands for the model's factors, summed over the steps


@leaf
def _mark_even(terms: Terms, first: int, even: Ints) -> None:
    for k in range(1, len(terms.even)):
        even[first + k - 1] = terms.even[k]


@leaf
def _place(terms: Terms, row: int, first: int, out: Floats) -> float:
    """Write a set's generators from a column on. Returns their spread."""
    coefficients = terms.coefficients[row]
    for k in range(1, len(coefficients)):
        out[first + k - 1] = coefficients[k]
    return forms.spread_of(coefficients)


@leaf
def load_variables(task: Task, layout: Layout, trace: Trace, room: Room, step: int, sheet: Sheet) -> None:
    """A state is an earlier row of this forecast, or else known but for the start set. An input is known or a set."""
    forms.clear(sheet.forms, 0, sheet.width)
    course, n, sheet.forms[0, 0] = task.course, layout.fresh, 1.0
    forms.settle(sheet, 0, 0.0, 0.0)
    for v in range(len(task.graph.variables)):
        time, signal = step * course.stride + task.graph.variables[v, 0], task.graph.variables[v, 1]
        out, given, origin = sheet.forms[1 + v], course.known[course.now + time, signal], task.models.origin[v]
        if signal < n and time == step > 0:
            spread, error = room.spreads[time - 1, signal], 0.0
            forms.copy(room.out, signal, sheet.forms, 1 + v, sheet.width)
        elif signal < n and time > 0:
            row, spread, error = trace.values[state_at(layout, time - 1, signal)], room.spreads[time - 1, signal], 0.0
            forms.clear(sheet.forms, 1 + v, sheet.width)
            for k in range(len(row)):
                out[k] = row[k]
        else:
            forms.clear(sheet.forms, 1 + v, sheet.width)
            out[0], spread, error = given, 0.0, course.blur[signal]
            if signal < n:
                spread = _place(task.start, signal - time * n, start_at(layout), out)
                center = task.start.coefficients[signal - time * n, 0]
                out[0], error = given + center, error + gamma(0) * abs(given + center) * (given != 0 and center != 0)
            elif given != given:
                inputs = inputs_at(task, time)
                spread, out[0] = (
                    _place(inputs, signal - n, input_at(layout, time), out),
                    inputs.coefficients[signal - n, 0],
                )
        if origin != 0:
            out[0] -= origin
            error += gamma(0) * abs(out[0])
        forms.settle(sheet, 1 + v, spread, error)


@leaf
def _is_still(task: Task, sheet: Sheet) -> bool:
    """Return whether every variable is a point but for rounding, as at the first step from a sample.

    Then so is each node.
    """
    for v in range(len(task.graph.variables)):  # noqa: SIM110 (Numba has no generators)
        if sheet.bounds[1 + v]["spread"] != 0:
            return False
    return True


@leaf
def _choose(task: Task, layout: Layout, trace: Trace, sheet: Sheet, lines: Floats) -> int:
    """Fill `kept` with the columns that weigh most in the curved terms. Returns how many there are."""
    graph, models, kept, scores = task.graph, task.models, sheet.kept, lines[0]
    forms.clear(lines, 0, sheet.width)
    for v in range(len(graph.variables)):
        weight = 0.0
        for i in range(len(models.rows)):
            for k in range(models.rows[i]["size"]):
                if graph.nodes[models.picks[i, k]]["curved"] and graph.uses[models.picks[i, k], v]:
                    weight += abs(models.nominal[i, k]) * sheet.bounds[1 + v]["spread"]
        for k in range(0, padded(sheet.width) if weight > 0 else 0, LANES):
            store(lines, 0, k, load(lines, 0, k) + weight * sizes(load(sheet.forms, 1 + v, k)))
    for count in range(len(kept)):
        best, scores[0] = 0, 0.0
        for k in range(start_at(layout), sheet.width):
            if scores[k] > scores[best] and trace.pairs[k, 0] == 0:
                best = k
        if best == 0:
            return count
        kept[count], scores[best] = best, 0.0
    return len(kept)


@leaf
def _place_products(trace: Trace, sheet: Sheet, free: int) -> None:
    """Return the column of each product of two kept terms: the one it had at an earlier step, or the next from `free`
    on.
    """
    for a in range(len(sheet.kept)):
        for b in range(a + 1):
            low, high = min(sheet.kept[a], sheet.kept[b]), max(sheet.kept[a], sheet.kept[b])
            place = high
            while place < free and (trace.pairs[place, 0] != low or trace.pairs[place, 1] != high):
                place += 1
            if place == free:
                trace.pairs[place, 0], trace.pairs[place, 1] = low, high
                trace.even[place] = low == high or trace.even[low] * trace.even[high]
                free += 1
            sheet.places[a, b] = sheet.places[b, a] = place


@leaf
def _tolerance(task: Task) -> float:
    """Beside the plant's own rounding: m operations for a row, m more for its frame, n to mix rows, 8 for the rest."""
    n, m = task.models.nominal.shape
    return allowance(n, m) + gamma(n + 2 * m + 8)


@leaf
def _apply_nominal(task: Task, sheet: Sheet, step: int, out: Floats, rounding: Floats) -> None:
    """out = the central model times h, plus carried states and the noise's centre; give or take `rounding`."""
    models, offset = task.models, task.course.offsets[min(step, len(task.course.offsets) - 1)]
    together = len(out) if len(models.frames) == 1 else 1  # rows that share a frame have the same terms
    for i in range(len(out)):
        row, picks = out[i], models.picks[i, : models.rows[i]["size"]]
        if i == 0 or together == 1:
            forms.combine(models.nominal[i : i + together], picks, sheet.forms, sheet.width, out[i:])
        size, error = abs(offset[i]), task.course.slop[i] + TINY
        for k in range(len(picks)):
            size += models.sizes[i, k] * sheet.bounds[picks[k]]["size"]
        if models.rows[i]["carried"]:
            for k in range(0, padded(sheet.width), LANES):
                store(out, i, k, load(out, i, k) + load(sheet.forms, 1 + i, k))
            row[0] += models.origin[i]
            size += sheet.bounds[1 + i]["size"] + abs(models.origin[i])
            error += sheet.bounds[1 + i]["error"] * (1 + _tolerance(task))
        row[0] += offset[i]
        rounding[i] = error + _tolerance(task) * size


@leaf
def _apply_doubt(task: Task, layout: Layout, sheet: Sheet, room: Room) -> None:
    """Add the model's factors times the centre of h. room.fresh bounds the rest and the noise, by column of mix."""
    models, out, lines, still = task.models, room.out, room.lines, _is_still(task, sheet)
    white, white_spread = room.scratch[0], room.scratch[1]
    for row in range(len(out)):
        shape, picks = models.rows[row], models.picks[row, : models.rows[row]["size"]]
        radius, rest, first = models.radius[row], task.course.fresh[row], MODEL + shape["first"]
        for k in range(len(picks)):
            if row == shape["frame"] and still:
                white[k], white_spread[k] = forms.combine_centers(models.frames[row, k], picks, sheet.forms), 0.0
            elif row == shape["frame"]:
                if k % 4 == 0:
                    forms.combine(
                        models.frames[row, k : min(k + 4, len(picks))], picks, sheet.forms, sheet.width, lines
                    )
                white[k], white_spread[k] = lines[k % 4, 0], forms.spread_in(lines, k % 4, sheet.width)
            rest += radius[k] * white_spread[k] + models.row_sizes[row, k] * sheet.bounds[picks[k]]["error"]
        if not layout.model:
            boxed = dot_and_size(radius, white, len(picks))[1]
            room.fresh[row] = rest + boxed
            room.boxed[row] += boxed / max(rest + boxed, TINY)
            continue
        room.fresh[row] = rest
        for i in range(len(out)):
            weight, factors = models.mix[i, row], out[i, first:]
            for k in range(len(picks) if weight != 0 else 0):
                factors[k] += weight * radius[k] * white[k]


@leaf
def _add_noise(task: Task, layout: Layout, step: int, out: Floats, fresh: Floats, rounding: Floats) -> None:
    """Add the noise's own terms, and the fresh ones, which take in the rounding too."""
    models, tolerance, n = task.models, _tolerance(task), len(out)
    for i in range(n):
        _place(task.noise, i, noise_at(layout, step), out[i])
        rounding[i] += tolerance * dot_and_size(models.mix[i], fresh, n)[1]
    for row in range(n):
        radius = (fresh[row] + dot_and_size(models.unmix_size[row], rounding, n)[1]) * (1 + tolerance)
        for i in range(n):
            out[i, fresh_at(layout, step) + row] = models.mix[i, row] * radius


@leaf
def apply_model(task: Task, layout: Layout, sheet: Sheet, room: Room, step: int) -> None:
    """room.out = M h + W, from the forms of h on the sheet."""
    _apply_nominal(task, sheet, step, room.out, room.rounding)
    _apply_doubt(task, layout, sheet, room)
    _add_noise(task, layout, step, room.out, room.fresh, room.rounding)


@leaf
def _restart_loose_rows(task: Task, layout: Layout, step: int, box: Floats, out: Floats, spreads: Floats) -> None:
    """Replace rows that are far wider than their box by the box. Rows that share fresh terms all go together."""
    n, width, together = len(out), width_before(layout, step + 1), False
    for turn in range(2):
        for i in range(n):
            center, radius = middle(box[0, step, i], box[1, step, i])
            loose = not spreads[i] <= LOOSE * radius + gamma(64) * abs(center) or not abs(out[i, 0]) < LARGE
            for other in range(n if loose and turn == 0 else 0):
                together |= other != i and task.models.mix[other, i] != 0
            if turn == 1 and (loose or together):
                forms.clear(out, i, width)
                out[i, 0], out[i, fresh_at(layout, step) + i], spreads[i] = center, radius, radius


@leaf
def write_box(layout: Layout, trace: Trace, room: Room, step: int, mixed: bool) -> None:
    width = width_before(layout, step + 1)
    for i in range(layout.fresh):
        room.spreads[step, i] = spread = forms.spread_in(room.out, i, width)
        span = forms.row_range(room.out[i, :width], trace.even, spread, mixed)
        trace.box[0, step, i], trace.box[1, step, i] = span if abs(room.out[i, 0]) + spread < LARGE else ANYTHING


@leaf
def box_states(task: Task, layout: Layout, trace: Trace, room: Room, step: int, mixed: bool, curved: bool) -> None:
    """Write the box of room.out. After a `curved` step, intervals may know better, and then mend the rows too."""
    write_box(layout, trace, room, step, mixed)
    if curved:
        images.narrow_to_image(task, room.ranges, step, trace.box, room.scratch)
        _restart_loose_rows(task, layout, step, trace.box, room.out, room.spreads[step])


@leaf
def write_states(layout: Layout, trace: Trace, room: Room, step: int) -> bool:
    """Write the next states, and return False if they have overflowed."""
    finite = True
    for i in range(layout.fresh):
        place = state_at(layout, step, i)
        # What spills over is overwritten by the next row.
        for k in range(0, place.stop - place.start if len(trace.values) else 0, LANES):
            store_in(trace.values, place.start + k, load(room.out, i, k))
        finite &= abs(room.out[i, 0]) + room.spreads[step, i] < LARGE
    return finite


@leaf
def run(task: Task, layout: Layout, trace: Trace, room: Room) -> tuple[int, int]:
    """Run the forecast. Return how many steps could be bounded, and the node that left its domain or -1."""
    nodes, first_operation, curved, mixed = task.graph.nodes, 1 + len(task.graph.variables), False, task.keep > 0
    for node in range(first_operation, len(nodes)):
        curved |= nodes[node]["curved"] != 0
    _mark_even(task.start, start_at(layout), trace.even)
    for time in range(task.course.steps * layout.stride):
        _mark_even(task.inputs, input_at(layout, time), trace.even)
        _mark_even(task.noise, noise_at(layout, time // layout.stride), trace.even)
    for i in range(layout.fresh):
        forms.clear(room.out, i, width_before(layout, task.course.steps))
        room.boxed[i] = 0.0
    for even in trace.even:
        mixed |= even != 0

    for step in range(task.course.steps):
        # R x U
        sheet = Sheet(room.forms, room.bounds, room.ranges, noise_at(layout, step), room.kept, room.places)
        load_variables(task, layout, trace, room, step, sheet)

        still = _is_still(task, sheet)

        # h(R x U)
        if len(nodes) > first_operation:
            kept = room.kept[: _choose(task, layout, trace, sheet, room.lines) if task.keep and not still else 0]
            sheet = Sheet(room.forms, room.bounds, room.ranges, sheet.width, kept, room.places)
            _place_products(trace, sheet, products_at(layout, step))
            images.write_variables(task, trace.box, step, room.ranges)
            for node in range(first_operation, len(nodes)):
                if not forms.operate(sheet, nodes, node):
                    return step, node
                if nodes[node]["sole"] > 0:
                    forms.stand_in(sheet, node, nodes[node]["sole"])

        # M h(R x U) + W
        apply_model(task, layout, sheet, room, step)

        box_states(task, layout, trace, room, step, mixed, curved and not still)
        if not write_states(layout, trace, room, step):
            return step, -1
    return task.course.steps, -1


@kernel
def room_for(task: Task, whole: bool) -> tuple[Trace, Room]:
    """They also serve any task with the same graph and models that has no more steps, columns or kept terms."""
    layout, steps, nodes, keep = layout_of(task), task.course.steps, len(task.graph.nodes), task.keep
    (n, m), total = task.models.nominal.shape, width_before(layout, steps)
    pairs, even, box = np.zeros((total, 2), np.int64), np.zeros(total, np.int64), np.empty((2, steps, n))
    rows, scratch = aligned(nodes + n + 4, padded(total)), np.empty((5, max(n, m)))
    values = np.empty(values_before(layout, steps) + padded(1) if whole else 0)
    return Trace(values, pairs, even, box, steps, -1), Room(
        forms=rows[:nodes],
        bounds=np.empty(nodes, BOUNDS),
        ranges=np.empty((nodes, 2)),
        kept=np.empty(keep, np.int64),
        places=np.empty((keep, keep), np.int64),
        out=rows[nodes:-4],
        spreads=np.empty((steps, n)),
        lines=rows[-4:],
        scratch=scratch,
        fresh=scratch[2],
        rounding=scratch[3],
        boxed=scratch[4],
    )


@kernel
def propagate(handle: Handle[Task], whole: bool) -> tuple[Floats, int, int, tuple[Floats, Ints, Ints] | None]:
    """Enclose the states after each step of the course. Returns a Trace's last three fields, and if `whole` the others.

    A model with past states needs that.
    """
    task = handle.record
    layout, (trace, room) = layout_of(task), room_for(task, whole)
    done, undefined = run(task, layout, trace, room)
    for step in range(done, task.course.steps):
        for i in range(layout.fresh):
            trace.box[0, step, i], trace.box[1, step, i] = ANYTHING
    terms = (trace.values[: values_before(layout, done)], trace.pairs, trace.even) if whole else None
    return trace.box, done, undefined, terms


@kernel
def roughly(handle: Handle[Task]) -> tuple[Floats, float]:
    """Return the boxes without the model's factors, which are most of a large model's columns.

    With them, the largest share of a last radius that comes from boxing those factors: an estimate of what is lost.
    """
    task, full = handle.record, layout_of(handle.record)
    layout = Layout(0, full.start, full.inputs, full.stride, full.products, full.noise, full.fresh)
    trace, room = room_for(task, False)
    steps, lost = task.course.steps, 0.0
    if run(task, layout, trace, room)[0] < steps:
        return trace.box, np.inf
    for i in range(layout.fresh):
        boxed = 0.0
        for step in range(steps):
            boxed += dot_and_size(room.out[i, fresh_at(layout, step) :], room.boxed, layout.fresh)[1] / steps
        lost = max(lost, boxed / max(room.spreads[-1, i], TINY))
    return trace.box, lost
