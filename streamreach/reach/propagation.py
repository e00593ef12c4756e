"""The compiled forecast: an enclosure of R+ = M h(R x U) + W with a fixed budget of terms, rounding included.

Every quantity is a row of coefficients on one shared list of terms, each a monomial in factors and so within [-1, 1].
The model keeps its factors over the whole horizon. What a step cannot keep exact is bounded and added to its n fresh
terms, which also carry box noise. Later steps map those linearly: nothing is boxed twice.
"""

import numpy as np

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
from streamreach.reach.task import Task, Terms, Trace
from streamreach.sets.jit import kernel, leaf, padded
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, middle

LARGE = 1e307
LOOSE = 4  # a state whose row is this many times as wide as its box goes on from the box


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
    return forms.spread_of(coefficients, len(coefficients))


@leaf
def _load_variables(task: Task, layout: Layout, trace: Trace, spreads: Floats, step: int, sheet: Sheet) -> None:
    """A state is an earlier row of this forecast, or else known but for the start set. An input is known or a set."""
    course, n = task.course, layout.fresh
    for v in range(len(task.graph.variables)):
        time, signal = step * course.stride + task.graph.variables[v, 0], task.graph.variables[v, 1]
        out, given, origin = sheet.forms[1 + v], course.known[course.now + time, signal], task.models.origin[v]
        if signal < n and time > 0:
            row = trace.values[state_at(layout, time - 1, signal)]
            for k in range(len(row)):
                out[k] = row[k]
            spread, error = spreads[time - 1, signal], 0.0
            forms.clear(out, len(row), sheet.width)
        else:
            forms.clear(out, 0, sheet.width)
            out[0], spread, error = given, 0.0, course.blur[signal]
            if signal < n:
                spread = _place(task.start, signal - time * n, start_at(layout), out)
                center = task.start.coefficients[signal - time * n, 0]
                out[0], error = given + center, error + gamma(0) * abs(given + center) * (given != 0 and center != 0)
            elif given != given:
                spread = _place(task.inputs, signal - n, input_at(layout, time), out)
                out[0] = task.inputs.coefficients[signal - n, 0]
        if origin != 0:
            out[0] -= origin
            error += gamma(0) * abs(out[0])
        forms.settle(sheet, 1 + v, spread, error)


@leaf
def _choose(task: Task, layout: Layout, trace: Trace, sheet: Sheet, scores: Floats) -> int:
    """Fill `kept` with the columns that weigh most in the curved terms. Returns how many there are."""
    graph, models, kept = task.graph, task.models, sheet.kept
    forms.clear(scores, 0, sheet.width)
    for v in range(len(graph.variables)):
        weight, row = 0.0, sheet.forms[1 + v]
        for i in range(len(models.rows)):
            for k in range(models.rows[i]["size"]):
                if graph.nodes[models.picks[i, k]]["curved"] and graph.uses[models.picks[i, k], v]:
                    weight += abs(models.nominal[i, k]) * sheet.bounds[1 + v]["spread"]
        for k in range(padded(sheet.width) if weight > 0 else 0):
            scores[k] += weight * abs(row[k])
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
    """The column of each product of two kept terms: the one it had at an earlier step, or the next from `free` on."""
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
    for i in range(len(out)):
        row, picks = out[i], models.picks[i, : models.rows[i]["size"]]
        forms.combine(models.nominal[i], picks, sheet.forms, sheet.width, row)
        size, error = abs(offset[i]), task.course.slop[i] + TINY
        for k in range(len(picks)):
            size += models.sizes[i, k] * sheet.bounds[picks[k]]["size"]
        if models.rows[i]["carried"]:
            state = sheet.forms[1 + i]
            for k in range(padded(sheet.width)):
                row[k] += state[k]
            row[0] += models.origin[i]
            size += sheet.bounds[1 + i]["size"] + abs(models.origin[i])
            error += sheet.bounds[1 + i]["error"] * (1 + _tolerance(task))
        row[0] += offset[i]
        rounding[i] = error + _tolerance(task) * size


@leaf
def _apply_doubt(task: Task, sheet: Sheet, out: Floats, fresh: Floats, scratch: Floats, line: Floats) -> None:
    """Add the model's factors times the centre of h. `fresh` bounds the rest and the noise, by column of mix."""
    models, white, white_spread = task.models, scratch[0], scratch[1]
    for row in range(len(out)):
        own, picks = models.rows[row], models.picks[row, : models.rows[row]["size"]]
        fresh[row] = task.course.fresh[row]
        for k in range(len(picks)):
            if row == own["frame"]:
                forms.combine(models.frames[row, k], picks, sheet.forms, sheet.width, line)
                white[k], white_spread[k] = line[0], forms.spread_of(line, sheet.width)
            fresh[row] += models.radius[row, k] * white_spread[k]
            fresh[row] += models.row_sizes[row, k] * sheet.bounds[picks[k]]["error"]
        for i in range(len(out)):
            for k in range(len(picks) if models.mix[i, row] != 0 else 0):
                out[i, MODEL + own["first"] + k] += models.mix[i, row] * models.radius[row, k] * white[k]


@leaf
def _add_noise(task: Task, layout: Layout, step: int, out: Floats, fresh: Floats, rounding: Floats) -> None:
    """The noise's own terms, and the fresh ones, which take in the rounding too."""
    models, tolerance, n = task.models, _tolerance(task), len(out)
    for i in range(n):
        _place(task.noise, i, noise_at(layout, step), out[i])
        for row in range(n):
            rounding[i] += tolerance * abs(models.mix[i, row]) * fresh[row]
    for row in range(n):
        for i in range(n):
            fresh[row] += models.unmix_size[row, i] * rounding[i]
        for i in range(n):
            out[i, fresh_at(layout, step) + row] = models.mix[i, row] * (fresh[row] * (1 + tolerance))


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
                forms.clear(out[i], 0, width)
                out[i, 0], out[i, fresh_at(layout, step) + i], spreads[i] = center, radius, radius


@kernel
def propagate(task: Task) -> Trace:
    """Enclose the states after each step of the course."""
    graph, layout, steps = task.graph, layout_of(task), task.course.steps
    (n, m), nodes, total = task.models.nominal.shape, len(graph.nodes), width_before(layout, steps)
    box, spreads, first_operation = np.empty((2, steps, n)), np.empty((steps, n)), 1 + len(graph.variables)
    pairs, even = np.zeros((total, 2), np.int64), np.zeros(total, np.int64)
    trace = Trace(np.empty(values_before(layout, steps)), pairs, even, box, steps, -1)
    rows, scratch = np.zeros((nodes + n + 1, padded(total))), np.empty((4, max(n, m)))
    table, out, line, fresh, rounding = rows[:nodes], rows[nodes:-1], rows[-1], scratch[2], scratch[3]
    bounds, ranges = np.empty(nodes, BOUNDS), np.ones((nodes, 2))
    kept, places = np.empty(task.keep, np.int64), np.empty((task.keep, task.keep), np.int64)
    curved, table[0, 0], done, undefined = False, 1.0, 0, -1
    for node in range(nodes):
        curved |= graph.nodes[node]["curved"] != 0
    _mark_even(task.start, start_at(layout), even)
    mixed = task.keep + task.start.even.sum() + task.inputs.even.sum() + task.noise.even.sum() > 0

    for step in range(steps):
        for time in range(step * layout.stride, (step + 1) * layout.stride):
            _mark_even(task.inputs, input_at(layout, time), even)
        _mark_even(task.noise, noise_at(layout, step), even)
        sheet = Sheet(table, bounds, ranges, noise_at(layout, step), kept, places)

        # R x U
        forms.settle(sheet, 0, 0.0, 0.0)
        _load_variables(task, layout, trace, spreads, step, sheet)

        # h(R x U)
        if nodes > first_operation:
            count = _choose(task, layout, trace, sheet, line) if task.keep else 0
            sheet = Sheet(table, bounds, ranges, sheet.width, kept[:count], places)
            _place_products(trace, sheet, products_at(layout, step))
            images.write_variables(task, box, step, ranges)
            for node in range(first_operation, nodes):
                if undefined < 0 and not forms.operate(sheet, graph.nodes, node):
                    undefined = node
            if undefined >= 0:
                break

        # M h(R x U) + W
        _apply_nominal(task, sheet, step, out, rounding)
        _apply_doubt(task, sheet, out, fresh, scratch, line)
        _add_noise(task, layout, step, out, fresh, rounding)

        # Its box
        width, finite = width_before(layout, step + 1), True
        for i in range(n):
            spreads[step, i] = forms.spread_of(out[i], width)
            box[0, step, i], box[1, step, i] = forms.row_range(out[i, :width], even, spreads[step, i], mixed)
            if not abs(out[i, 0]) + spreads[step, i] < LARGE:
                box[0, step, i], box[1, step, i] = -np.inf, np.inf
        if curved:
            images.narrow_to_image(task, ranges, step, box, scratch)
            _restart_loose_rows(task, layout, step, box, out, spreads[step])
        for i in range(n):
            row, result = out[i], trace.values[state_at(layout, step, i)]
            for k in range(width):
                result[k] = row[k]
            finite &= abs(row[0]) + spreads[step, i] < LARGE
        if not finite:
            break
        done = step + 1

    for step in range(done, steps):
        for i in range(n):
            box[0, step, i], box[1, step, i] = -np.inf, np.inf
    return Trace(trace.values[: values_before(layout, done)], pairs, even, box, done, undefined)
