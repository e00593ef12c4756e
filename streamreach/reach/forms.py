"""Compiled arithmetic on forms. A form is a row of coefficients on the forecast's terms, plus a bounded remainder.

Each node of the graph gets a form. It is exact in the linear terms and in the products of a few kept terms, which is
what keeps a set nonconvex; all else, rounding included, goes into the remainder. Beside it the node has a range, which
plain interval arithmetic may know better.
"""

from typing import NamedTuple

import numpy as np

from streamreach.compiling.jit import leaf, padded
from streamreach.compiling.lanes import LANES, Lanes, but_first, filled, load, sizes, store, total
from streamreach.sets.rounding import TINY, Floats, Ints, gamma, middle
from streamreach.terms import graph
from streamreach.terms.graph import ADD, FREE, MAX, MIN, MULTIPLY, NUMBER, SUBTRACT, Table
from streamreach.terms.intervals import Interval, around, meet
from streamreach.terms.parabolas import follow

SAME = 1e-10  # the share by which two workings of one range may differ, through the rounding of their operands
BOUNDS = np.dtype(
    [
        ("spread", np.float64),  # the sum of the sizes of the coefficients, but for the constant
        ("error", np.float64),  # the remainder
        ("size", np.float64),  # bounds the whole
    ]
)


class Sheet(NamedTuple):
    """The forms of all nodes at one step. Rows are zero from `width` on, up to a padded length."""

    forms: Floats
    bounds: Table
    ranges: Floats
    width: int
    kept: Ints  # the columns whose products stay exact
    places: Ints  # the column of the product of two of those


@leaf
def spread_of(row: Floats) -> float:
    """Return a bound on the sum of the sizes of all but the first entry."""
    spread = 0.0
    for k in range(1, len(row)):
        spread += abs(row[k])
    return spread * (1 + gamma(len(row)))


@leaf
def row_range(row: Floats, even: Ints, spread: float, mixed: bool) -> Interval:
    """Guaranteed bounds on a row with the given spread. `mixed` says whether any column is even."""
    down, up = spread, spread
    if mixed:
        for k in range(1, len(row)):
            if even[k]:
                down, up = down - max(row[k], 0.0), up + min(row[k], 0.0)
    slack = gamma(0) * abs(row[0]) + gamma(len(row)) * spread
    return Interval(row[0] - (down + slack), row[0] + (up + slack))


@leaf
def clear(rows: Floats, row: int, width: int) -> None:
    for k in range(0, padded(width), LANES):
        store(rows, row, k, filled(0.0))


@leaf
def copy(source: Floats, row: int, target: Floats, to: int, width: int) -> None:
    for k in range(0, padded(width), LANES):
        store(target, to, k, load(source, row, k))


@leaf
def _store_two(rows: Floats, row: int, column: int, first: Lanes, second: Lanes) -> None:
    store(rows, row, column, first)
    store(rows, row, column + LANES, second)


@leaf
def combine(weights: Floats, picks: Ints, forms: Floats, width: int, out: Floats) -> None:
    """out = weights @ forms[picks]. Four rows at a time share the loading of the forms."""
    row = 0
    while row < len(weights):
        rows, count = 4 if row + 4 <= len(weights) else 1, 0
        for frame_row in range(row + rows - 1, row - 1, -1):  # a frame is a triangle, so its rows end in zeros
            last = len(picks)
            while last > count and weights[frame_row, last - 1] == 0:
                last -= 1
            count = last
        for k in range(0, padded(width), 2 * LANES):
            a = b = c = d = a2 = b2 = c2 = d2 = filled(0.0)
            for j in range(count if rows == 1 else 0):
                a = a + weights[row, j] * load(forms, picks[j], k)
                a2 = a2 + weights[row, j] * load(forms, picks[j], k + LANES)
            for j in range(count if rows == 4 else 0):
                x, y = load(forms, picks[j], k), load(forms, picks[j], k + LANES)
                a, a2 = a + weights[row, j] * x, a2 + weights[row, j] * y
                b, b2 = b + weights[row + 1, j] * x, b2 + weights[row + 1, j] * y
                c, c2 = c + weights[row + 2, j] * x, c2 + weights[row + 2, j] * y
                d, d2 = d + weights[row + 3, j] * x, d2 + weights[row + 3, j] * y
            _store_two(out, row, k, a, a2)
            if rows == 4:
                _store_two(out, row + 1, k, b, b2)
                _store_two(out, row + 2, k, c, c2)
                _store_two(out, row + 3, k, d, d2)
        row += rows


@leaf
def spread_in(rows: Floats, row: int, width: int) -> float:
    """Return what `spread_of` does, for a row that is zero up to a padded length."""
    first, second = sizes(but_first(load(rows, row, 0))), sizes(load(rows, row, LANES))
    for k in range(2 * LANES, padded(width), 2 * LANES):
        first, second = first + sizes(load(rows, row, k)), second + sizes(load(rows, row, k + LANES))
    return total(first + second) * (1 + gamma(width))


@leaf
def combine_centers(weights: Floats, picks: Ints, forms: Floats) -> float:
    center = 0.0
    for j in range(len(picks)):
        center += weights[j] * forms[picks[j], 0]
    return center


@leaf
def settle(sheet: Sheet, node: int, spread: float, error: float) -> None:
    """Note the bounds of a node whose coefficients are written."""
    bounds = sheet.bounds[node]
    bounds["spread"], bounds["error"], bounds["size"] = spread, error, abs(sheet.forms[node, 0]) + spread + error


@leaf
def _blend(sheet: Sheet, node: int, a: int, weight_a: float, b: int, weight_b: float) -> float:
    """Write the weighted sum of two forms, and return its remainder."""
    for k in range(0, padded(sheet.width), LANES):
        store(sheet.forms, node, k, weight_a * load(sheet.forms, a, k) + weight_b * load(sheet.forms, b, k))
    return abs(weight_a) * sheet.bounds[a]["error"] + abs(weight_b) * sheet.bounds[b]["error"]


@leaf
def _split(sheet: Sheet, node: int) -> tuple[float, float]:
    """Return bounds on a form's kept terms, and on all else but its constant."""
    kept = 0.0
    for column in sheet.kept:
        kept += abs(sheet.forms[node, column])
    return kept, max(sheet.bounds[node]["spread"] - kept, 0.0) + sheet.bounds[node]["error"]


@leaf
def _leftover(sheet: Sheet, a: int, b: int) -> tuple[float, float]:
    """Centre and radius of the product of two forms less their constants, without the products of kept terms."""
    (left_kept, left_rest), (right_kept, right_rest) = _split(sheet, a), _split(sheet, b)
    highest = left_kept * right_rest + left_rest * right_kept + left_rest * right_rest
    if a != b:
        return 0.0, highest
    # With |K| <= left_kept and |R| <= left_rest, 2 K R + R^2 falls short of its upper bound on the way down.
    lowest = -(left_kept**2) if left_rest >= left_kept else left_rest * (left_rest - 2 * left_kept)
    return 0.5 * (highest + lowest), 0.5 * (highest - lowest)


@leaf
def _add_products(sheet: Sheet, node: int, a: int, b: int, weight: float) -> float:
    """Add weight times the product of two forms less their constants. Returns the remainder of that."""
    out, left, right, kept = sheet.forms[node], sheet.forms[a], sheet.forms[b], sheet.kept
    for i in range(len(kept)):
        for j in range(len(kept)):
            out[sheet.places[i, j]] += weight * left[kept[i]] * right[kept[j]]
    center, radius = _leftover(sheet, a, b)
    out[0] += weight * center
    return abs(weight) * radius


@leaf
def _product_rounding(sheet: Sheet) -> float:
    """Each factor's kept terms are summed and taken from its spread: 4 len(kept) operations, and 16 for the rest."""
    return gamma(4 * len(sheet.kept) + 16)


@leaf
def _multiply_in_ranges(sheet: Sheet, node: int, a: int, b: int) -> float:
    """a b = q a + p b - p q + (a - p)(b - q), about the middles of their ranges; or -1 if those are not the shorter."""
    (p, left), (q, right) = (
        middle(sheet.ranges[a, 0], sheet.ranges[a, 1]),
        middle(sheet.ranges[b, 0], sheet.ranges[b, 1]),
    )
    if not left * right < 0.9 * sheet.bounds[a]["spread"] * sheet.bounds[b]["spread"]:
        return -1.0
    error, lift = _blend(sheet, node, a, q, b, p), 0.5 * left * right * (a == b)  # a square is not negative
    sheet.forms[node, 0] += lift - p * q
    size = (sheet.bounds[a]["size"] + abs(p) + left) * (sheet.bounds[b]["size"] + abs(q) + right)
    return error + left * right - lift + gamma(8) * size


@leaf
def _multiply(sheet: Sheet, node: int, a: int, b: int) -> float:
    """(p + A)(q + B) = p q + q A + p B + A B."""
    error = _multiply_in_ranges(sheet, node, a, b) if len(sheet.kept) == 0 else -1.0
    if error >= 0:
        return error
    p, q = sheet.forms[a, 0], sheet.forms[b, 0]
    error = _blend(sheet, node, a, q, b, p)
    sheet.forms[node, 0] = p * q
    error += _add_products(sheet, node, a, b, 1.0)
    return error + _product_rounding(sheet) * sheet.bounds[a]["size"] * sheet.bounds[b]["size"]


@leaf
def _apply(sheet: Sheet, node: int, code: int, a: int) -> float:
    """f(p + A) = level + slope A + bend A^2, give or take the error of that parabola over the range of p + A."""
    bounds = sheet.bounds[a]
    curve = follow(code, graph.read(sheet.ranges, a), sheet.forms[a, 0], _leftover(sheet, a, a)[1])
    if curve.slope == 0 and curve.bend == 0:
        return np.inf  # the range says it all
    error, reach = _blend(sheet, node, a, curve.slope, 0, 0.0), bounds["spread"] + bounds["error"]
    sheet.forms[node, 0] = curve.level
    if curve.bend != 0:
        error += _add_products(sheet, node, a, a, curve.bend)
    size = abs(curve.level) + curve.error + (abs(curve.slope) + abs(curve.bend) * reach) * reach
    return error + curve.error + _product_rounding(sheet) * size


@leaf
def _extreme(sheet: Sheet, nodes: Table, node: int) -> float:
    """The operand that wins throughout, or else max(a, b) = (a + b + |a - b|) / 2 and its twin for min."""
    entry, chosen = nodes[node], graph.winner(nodes, sheet.ranges, node)
    if chosen >= 0:
        return _blend(sheet, node, chosen, 1.0, 0, 0.0)
    a, b, distance = entry["left"], entry["right"], entry["distance"]
    sheet.bounds[node]["error"] = _blend(sheet, node, a, 0.5, b, 0.5)
    error = _blend(sheet, node, node, 1.0, distance, 0.5 if entry["operation"] == MAX else -0.5)
    return error + gamma(2) * (sheet.bounds[a]["size"] + sheet.bounds[b]["size"] + sheet.bounds[distance]["size"])


@leaf
def operate(sheet: Sheet, nodes: Table, node: int) -> bool:
    """Work out the form and the range of an operation. False if an operand may be outside its domain."""
    entry, span = nodes[node], graph.range_of(nodes, sheet.ranges, node)
    operation, a, b = entry["operation"], entry["left"], entry["right"]
    if span.lo != span.lo:
        return False
    if operation == MULTIPLY:
        error = _multiply(sheet, node, a, b)
    elif operation in (ADD, SUBTRACT):
        error = _blend(sheet, node, a, 1.0, b, 1.0 if operation == ADD else -1.0)
        error += gamma(1) * (sheet.bounds[a]["size"] + sheet.bounds[b]["size"])
    elif operation in (MIN, MAX):
        error = _extreme(sheet, nodes, node)
    else:
        error = np.inf if operation == NUMBER else _apply(sheet, node, operation, a)
    settle(sheet, node, spread_in(sheet.forms, node, sheet.width), error + TINY)
    center, radius = middle(span.lo, span.hi)
    if sheet.bounds[node]["size"] < np.inf and not error > radius and entry["sole"] != FREE:
        span = meet(span, around(sheet.forms[node, 0], (sheet.bounds[node]["spread"] + error + TINY) * (1 + gamma(0))))
    else:
        clear(sheet.forms, node, sheet.width)
        sheet.forms[node, 0] = center if radius < np.inf else 0.0
        settle(sheet, node, 0.0, radius + TINY if radius < np.inf else np.inf)
    graph.write(sheet.ranges, node, span)
    return True


@leaf
def stand_in(sheet: Sheet, node: int, variable: int) -> None:
    """Let a node's own value take the place of the one factor of its variable, which nothing else uses.

    Its form is then exact, and spans no more than its range. Each later use of that factor gets the same range.
    """
    column, (center, radius) = 0, middle(sheet.ranges[node, 0], sheet.ranges[node, 1])
    for k in range(1, sheet.width):
        column = k if sheet.forms[variable, k] != 0 else column
    if column and radius < np.inf:
        clear(sheet.forms, node, sheet.width)
        sheet.forms[node, 0], sheet.forms[node, column] = center, radius
        settle(sheet, node, radius, SAME * (abs(center) + radius))
