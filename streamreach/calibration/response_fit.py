"""Fit one state's response model with given filters: its weights, its carry, its bounds, and the set of its weights."""

from typing import Any, NamedTuple

import numpy as np

from streamreach.calibration.diagnosis import MUCH_BETTER
from streamreach.calibration.grid import Grid
from streamreach.responses.filters import TERMS, Filters
from streamreach.responses.spec import interpolated
from streamreach.sets.rounding import Floats, Ints
from streamreach.sets.vertices import optima

KNOTS = 9  # Steps at which the bound and the carry are stated.
SPANS = (2, 6, 18, 54, 162)  # Samples in each mean of the residual. A short horizon or log gets only the first few.
SLABS = 3000  # Starts whose inequalities bound the weights, beside those with the largest errors.
UNKNOWN = 100  # Ranges of the state by which a term may move it, if the log says nothing of that term.
FLOOR = 1e-4  # Of a state's range: the least bound, which leaves room for the filters not to be the plant's own.
LOAD = 2  # The load may move by this many times as much, and as fast, as it did in the log.


class Frame(NamedTuple):
    """The steps and the means that a fit looks at."""

    knots: Ints
    spans: Ints

    @classmethod
    def of(cls, grid: Grid, last: int) -> "Frame":
        longest = min(max(0.7 * last, SPANS[2]), grid.typical / 20)
        knots = np.unique(np.geomspace(1, last, KNOTS).round().astype(np.int64))
        return cls(knots, np.array([span for span in SPANS if span <= max(longest, SPANS[0])]))


class Fit(NamedTuple):
    filters: Filters
    weights: Floats
    carry: Floats  # For each knot and span.
    errors: Floats  # For each knot and start.
    columns: Floats  # For each knot and start: the carried change of the reading, and then of each term.


def terms_of(filters: Filters, inputs: Floats, rest: Floats) -> Floats:
    """Return the terms at each of these samples, for a plant that rested at those inputs before the first."""
    rows, ago = np.zeros((len(inputs), TERMS + filters.size)), max(filters.delays, default=0)
    rows[0, TERMS:] = filters.at_rest(rest)
    filters.run(np.concatenate([np.tile(rest, (ago, 1)), inputs]), ago, rows)
    return rows[:, TERMS:]


def table_of(grid: Grid, state: int, filters: Filters) -> Floats:
    """Return the reading, measured from its mean, and the terms at each step of the grid."""
    table = np.empty((len(grid), 1 + filters.size))
    table[:, 0] = grid.readings[:, state] - grid.readings[:, state].mean()
    for first, end, rest in zip(grid.edges[:-1], grid.edges[1:], grid.rests[state], strict=True):
        table[first:end, 1:] = terms_of(filters, grid.inputs[first:end], rest)
    return table


def estimate_rests(grid: Grid, state: int, fit: Fit) -> None:
    """Fit the inputs before each stretch to its first rows. A log often starts just as a setpoint is changed."""
    filters, lo, hi = fit.filters, grid.inputs.min(axis=0), grid.inputs.max(axis=0)
    for first, end, rest in zip(grid.edges[:-1], grid.edges[1:], grid.rests[state], strict=True):
        rows = slice(first, min(first + filters.steps_for(0), end))
        nudges = np.diag(hi - lo) / 100
        base, *others = (terms_of(filters, grid.inputs[rows], u) @ fit.weights for u in [rest, *(rest + nudges)])
        columns = np.column_stack([np.ones(len(base)), *(other - base for other in others)])
        rest[:] = np.clip(
            rest + np.linalg.lstsq(columns, grid.readings[rows, state] - base, rcond=None)[0][1:] @ nudges, lo, hi
        )


def _departures(table: Floats, starts: Ints, spans: Ints) -> Floats:
    """Return by how much each start lies above the mean of each span that ends with it."""
    sums = np.concatenate([0 * table[:1], np.cumsum(table, axis=0)])
    present, total = table[starts], sums[starts + 1]
    return np.array([present - (total - sums[starts + 1 - span]) / span for span in spans])


def fitted(grid: Grid, state: int, filters: Filters, frame: Frame, starts: Ints, rounds: int = 2) -> Fit:
    """Fit the weights and the carry by least squares in turns, at all knots at once. Each knot counts alike.

    In a closed loop the input is tied to the sensor's noise, so a fit of one step would learn the controller. The
    long steps see what the setpoint's changes do.
    """
    table = table_of(grid, state, filters)
    departures, changes = _departures(table, starts, frame.spans), table[starts + frame.knots[:, None]] - table[starts]
    carry, shares = np.zeros((len(frame.knots), len(frame.spans))), np.ones(len(frame.knots))
    carry[:, min(1, len(frame.spans) - 1)] = 1
    least = (FLOOR * np.ptp(table[:, 0])) ** 2 + 1e-300
    for _ in range(rounds):
        columns = changes + np.tensordot(carry, departures, 1)
        moments = np.tensordot(shares, columns.swapaxes(1, 2) @ columns, 1)
        scales = np.sqrt(np.diag(moments)[1:]) + 1e-300
        ridged = moments[1:, 1:] / scales / scales[:, None] + 1e-12 * np.eye(len(scales))
        weights = np.linalg.solve(ridged, moments[1:, 0] / scales) / scales
        means, moves = departures @ np.r_[1, -weights], changes @ np.r_[1, -weights]
        moments = means @ means.T
        carry = -np.linalg.solve(moments + np.diag(1e-4 * np.diag(moments) + least * len(starts)), means @ moves.T).T
        carry = carry.round(3)
        errors = moves + carry @ means
        shares = 1 / (np.square(errors).mean(axis=1) + least)
    return Fit(filters, weights, carry, errors, changes + np.tensordot(carry, departures, 1))


def largest_errors(grid: Grid, state: int, fit: Fit, frame: Frame, steps: Ints) -> Floats:
    """Return the largest error in the whole log at each of these steps."""
    residuals, starts = table_of(grid, state, fit.filters) @ np.r_[1, -fit.weights], grid.starts(frame.spans[-1], 1)
    means, carry = _departures(residuals, starts, frame.spans), interpolated(frame.knots, fit.carry, steps.max())
    present, room, found = residuals[starts], grid.room[starts], []
    for step in steps:
        ends = np.minimum(starts + step, len(grid) - 1)
        errors = np.abs(residuals[ends] - present + carry[step - 1] @ means)
        found.append(errors[(room >= step) & grid.seen[ends]].max(initial=0))
    return np.array(found)


def _rounded_up(values: Floats) -> Floats:
    return np.array([float(f"{value:.3g}") for value in 1.005 * values])


def _curve(largest: Floats, knots: Ints) -> Floats:
    """Return values at the knots which never fall, and whose straight lines pass above the error of every step."""
    values = np.maximum.accumulate(largest)[knots - 1]
    for at in range(len(knots) - 1):
        steps = np.arange(knots[at], knots[at + 1] + 1)
        values[at : at + 2] *= max((largest[steps - 1] / np.interp(steps, knots, values)).max(), 1)
    return np.maximum.accumulate(values)


def _weight_set(grid: Grid, state: int, fit: Fit, bounds: Floats) -> dict[str, Any]:
    """Return a parallelotope around all weights that keep these bounds on the log, in the form of a config."""
    size, count = len(fit.weights), fit.errors.shape[1]
    if not size:
        return {}
    spread = np.linspace(0, count - 1, min(count, SLABS)).astype(int)
    telling = np.unique(np.r_[spread, np.argsort(-np.abs(fit.errors), axis=1)[:, :50].ravel()])
    normals = (fit.columns[:, telling, 1:] / bounds[:, None, None]).reshape(-1, size)
    swings = np.abs(table_of(grid, state, fit.filters)[:, 1:]).max(axis=0)
    vague = np.diag(np.where(swings > 0, swings, 1)) / (UNKNOWN * (np.ptp(grid.readings[:, state]) + bounds[-1]))
    normals, errors = (
        np.vstack([normals, vague]),
        np.r_[(fit.errors[:, telling] / bounds[:, None]).ravel(), np.zeros(size)],
    )
    triangle = np.linalg.qr(normals, mode="r")
    frame = np.linalg.inv(triangle) * np.sqrt(len(normals))
    slabs = np.ascontiguousarray(np.vstack([(normals @ frame).T, errors - 1, errors + 1]))
    box, axes = np.outer([-2.0, 2.0], np.ones(size)), np.eye(size)
    lo, hi = (np.nan_to_num(np.diag(optima(slabs, box, side * axes)), nan=2 * side) for side in (-1.0, 1.0))
    center, generators = fit.weights + frame @ (lo + hi) / 2, (frame * (hi - lo) * 0.51).T
    # Enough digits that rounding moves no weight by a noticeable share of the set's thinnest direction.
    sensitivity = (np.abs(np.linalg.inv(generators.T)) @ (np.abs(center) + np.abs(generators).sum(axis=0))).max()
    digits = int(min(np.ceil(np.log10(sensitivity)) + 3, 17))
    short = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    return {
        "weights": short(center).tolist(),
        "generators": [short(row[: at + 1]).tolist() for at, row in enumerate(generators)],
    }


def _beyond(grid: Grid, state: int, fit: Fit, frame: Frame, bound: float) -> dict[str, float]:
    """Return the assumption on the load after the last knot: how fast it drifts, and how far."""
    last = int(frame.knots[-1])
    steps = (last * np.array([1.5, 2, 3, 5, 8])).astype(int)
    drift = max(
        ((LOAD * largest_errors(grid, state, fit, frame, steps) - 2 * bound) / (steps - last)).max(), bound / last
    )
    residuals, starts = table_of(grid, state, fit.filters) @ np.r_[1, -fit.weights], grid.starts(0, last)
    if fit.filters.integrates:
        drift = max(drift, LOAD * np.abs(residuals[starts + last] - residuals[starts]).max() / last)
        return {"drift": float(_rounded_up(np.array([drift]))[0])}
    drift, load = _rounded_up(np.array([drift, LOAD * max(np.ptp(residuals[grid.starts(0, 0)]), bound)])).tolist()
    return {"drift": drift, "load": load}


def section_of(grid: Grid, state: int, filters: Filters, frame: Frame, margin: float, endless: bool) -> dict[str, Any]:
    """Return the keys of a `[[response]]`, but for its state. If `endless`, it has an assumption for all time."""
    last = int(frame.knots[-1])
    fit = fitted(grid, state, filters, frame, grid.starts(frame.spans[-1], last), rounds=3)
    readings = grid.readings[:, state]
    floor = max(FLOOR * np.ptp(readings), 1e-10 * np.abs(readings).max(), 1e-100)
    largest = np.maximum(largest_errors(grid, state, fit, frame, np.arange(1, last + 1)), floor)
    largest[frame.knots - 1] = np.maximum(largest[frame.knots - 1], np.abs(fit.errors).max(axis=1))
    bounds = _rounded_up(margin * _curve(largest, frame.knots))
    shape = {
        "delay": list(filters.delays),
        "lag": list(filters.lags),
        "center": list(filters.center),
        "order": filters.order,
    }
    shape |= {key: getattr(filters, key) for key in ("curved", "integrates", "immediate") if getattr(filters, key)}
    return (
        (shape if filters.size else {})
        | {"steps": frame.knots.tolist(), "bound": bounds.tolist()}
        | (_beyond(grid, state, fit, frame, bounds[-1]) if endless else {})
        | {"spans": frame.spans.tolist(), "carry": (fit.carry + 0.0).tolist()}
        | _weight_set(grid, state, fit, bounds)
    )


def has_doubtful_sums(filters: Filters, section: dict[str, Any]) -> bool:
    """Return whether the filters have running sums, and the weights of this section allow each of them to be zero."""
    spreads = (sum(abs(edge[at]) for edge in section["generators"][at:]) for at in filters.sums)
    pairs = zip(filters.sums, spreads, strict=True)
    return filters.integrates and all(abs(section["weights"][at]) <= spread for at, spread in pairs)


def bump_of(grid: Grid, state: int, filters: Filters, frame: Frame) -> tuple[int, float] | None:
    """Return the record's row near which the last step's largest error lies, and the largest elsewhere, if far less."""
    last = int(frame.knots[-1])
    starts = grid.starts(frame.spans[-1], last)
    errors = np.abs(fitted(grid, state, filters, frame, starts).errors[-1])
    worst = starts[errors.argmax()]
    elsewhere = errors[np.abs(starts - worst) > 2 * (last + frame.spans[-1])]
    if (
        len(elsewhere) < len(errors) / 2
        or not FLOOR * np.ptp(grid.readings[:, state]) < elsewhere.max() < MUCH_BETTER * errors.max()
    ):
        return None
    return int(grid.rows[worst]), float(elsewhere.max())
