"""From the settings to what is known of each model: its terms, its rows and its facts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from streamreach.errors import ConfigError, SetError
from streamreach.learning.problem import Fact, Problem
from streamreach.monitor.sections import Direct, Plant, Rows, position
from streamreach.monitor.settings import Settings
from streamreach.sets.checks import numbers
from streamreach.sets.rounding import Floats
from streamreach.terms.angles import winding
from streamreach.terms.basis import Basis, Mask
from streamreach.terms.expressions import Term, Variable, monomial_term
from streamreach.terms.parser import parse

SMALL = 80  # coefficients in all direct models, up to which each has a budget of its own


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{key}: {error}") from None


def _signal(plant: Plant, signal: int, offset: int = 0) -> Term:
    return monomial_term({Variable(offset, signal): 1}, plant.signals)


def _parsed(plant: Plant, rows: Rows, key: str) -> dict[int, list[Term]]:
    states = [position(state, plant.states, key) for state in rows]
    with _under(key):
        return {i: [parse(text, plant.signals) for text in rows[plant.states[i]]] for i in states}


def _declared(settings: Settings) -> Basis:
    model, plant = settings.model, settings.plant
    if model.basis:
        return Basis.complete(plant.signals, model.degree or 1, constant=model.basis != "linear")
    if model.monomials:
        with _under("model.monomials"):
            return Basis.parse(plant.signals, model.monomials)
    rows = _parsed(plant, model.terms, "model.terms")
    absent = [state for state in plant.states if state not in model.terms]
    if absent:
        raise ConfigError(
            f"model.terms has no row for {absent[0]!r}; give one for each state, or a basis or monomials"
            if rows
            else "the config has no model: `streamreach calibrate` chooses one from a log, or give model.basis"
        )
    return Basis(plant.signals, ()).extended(term for state in sorted(rows) for term in rows[state])


def _with_carried(basis: Basis, plant: Plant, change: bool) -> Basis:
    return basis.extended(_signal(plant, i) for i, state in enumerate(plant.states) if change or state in plant.angles)


def basis_of(settings: Settings) -> Basis:
    """Return the terms of the one-step model."""
    return _with_carried(_declared(settings), settings.plant, settings.model.change)


def _periodic(basis: Basis, plant: Plant) -> Mask:
    """Return the terms that a whole turn of any angle leaves as they are."""
    angles = [plant.states.index(name) for name in plant.angles]
    return np.array([all(winding(term.expression, angle) == 0 for angle in angles) for term in basis.terms], bool)


def _rows(basis: Basis, plant: Plant, default: Mask, listed: dict[int, list[Term]], change: bool) -> tuple[Mask, Mask]:
    """Return each state's own terms, and whether the state is carried."""
    term_mask, carried = np.tile(default, (len(plant.states), 1)), np.zeros(len(plant.states), bool)
    for state, terms in listed.items():
        term_mask[state] = False
        term_mask[state, [basis.position(term) for term in terms]] = True
    for state, name in enumerate(plant.states):
        if name in plant.angles or change:
            itself = basis.position(_signal(plant, state))
            term_mask[state, itself] &= name not in plant.angles
            carried[state] = not term_mask[state, itself]
    for state, term in np.argwhere(term_mask & ~_periodic(basis, plant)).tolist():
        angle = next(
            name for name in plant.angles if winding(basis.terms[term].expression, plant.states.index(name)) != 0
        )
        raise ConfigError(
            f"the row of {plant.states[state]!r} has the term {basis.names[term]!r}, which changes when the angle "
            f"{angle!r} makes a whole turn. Use terms such as sin({angle}) or {angle} - {angle}[-1]; the angle's own "
            f"row has {angle} with the coefficient one without being told"
        )
    return term_mask, carried


def _check_later(basis: Basis, plant: Plant, step: int) -> None:
    for variable in basis.variables:
        if variable.offset > (step - 1 if variable.signal >= len(plant.states) else 0):
            raise ConfigError(
                f"{variable.named(plant.signals)} lies in the future; only the terms of a direct model may name later "
                "values, of the inputs before its step"
            )


def _side_facts(settings: Settings, basis: Basis) -> Iterator[Fact]:
    states = settings.plant.states
    for side in settings.model.side:
        weights = np.zeros(len(states))
        for name, weight in (side.weights or {str(side.state): 1.0}).items():
            weights[position(name, states, "model.side")] = weight
        with _under("model.side"):
            yield Fact(weights, basis.position(parse(side.monomial, basis.signals)), *side.range)


def _known(settings: Settings, declared: Basis, problem: Problem) -> Floats:
    try:
        given = numbers("model.theta", settings.model.theta, problem.states, len(declared))
    except SetError as error:
        raise ConfigError(f"{error}: a row for each state, a column for each of {', '.join(declared.names)}") from None
    theta = np.hstack([given, problem.ones[:, len(declared) :]])
    for state, term in np.argwhere((theta != problem.ones) & ~problem.term_mask).tolist():
        raise ConfigError(
            f"model.theta: the coefficient of {declared.names[term]!r} for {settings.plant.states[state]!r} must be "
            f"{problem.ones[state, term]:g}, or the plant would change when an angle makes a whole turn"
        )
    return theta


def _batched(settings: Settings, problem: Problem) -> Problem:
    model, size = settings.model, problem.size
    batch = max(model.batch or max(50, 2 * size), size) if problem.pseudoinverse else model.batch or 1
    least = 2 * max(batch, size) * (settings.falsified.outliers + 1)
    if model.window and problem.theta is None and model.window // 2 * 2 < least:
        raise ConfigError(
            f"model.window is {model.window}, but half of it must hold a first batch: make it at least {least}"
        )
    return replace(problem, batch=batch)


def one_step_problem(settings: Settings) -> Problem:
    plant, model, noises, declared = settings.plant, settings.model, settings.noise, _declared(settings)
    assert noises.process is not None
    basis, listed = _with_carried(declared, plant, model.change), _parsed(plant, model.terms, "model.terms")
    default = np.arange(len(basis)) < len(declared) if model.theta is None else _periodic(basis, plant)
    with _under("model"):
        _check_later(basis, plant, 1)
        term_mask, carried = _rows(basis, plant, default, listed, model.change)
    sensor = np.zeros(len(plant.states))
    if noises.measurement:
        sensor = np.abs(noises.measurement.build(plant.states, "noise.measurement").bounds()).max(axis=0)
    problem = Problem(
        step=1,
        basis=basis,
        term_mask=term_mask,
        carried=carried,
        angles=np.array([state in plant.angles for state in plant.states]),
        process=noises.process.build(plant.states, "noise.process"),
        sensor=sensor,
        facts=tuple(_side_facts(settings, basis)),
        facets=model.facets,
        pseudoinverse=model.refinement == "pseudoinverse",
        thorough=settings.forecast.effort == "tight",
    )
    return _batched(
        settings, problem if model.theta is None else replace(problem, theta=_known(settings, declared, problem))
    )


def signals_only(plant: Plant) -> Problem:
    """Return a problem without terms. It tells the parts that all models share what a plant's signals are."""
    model = {"change": True, "terms": {state: [] for state in plant.states}}
    return one_step_problem(
        Settings.model_validate({"plant": plant, "model": model, "noise": {"process": {"radius": 1}}})
    )


def direct_problem(settings: Settings, first: Problem, direct: Direct) -> Problem:
    """Return a state without terms of its own gets all of the one-step model's basis, and each later input."""
    plant, key = settings.plant, f"the direct model of step {direct.step}"
    listed, usual = _parsed(plant, direct.terms, key), Basis(plant.signals, ())
    with _under(key):
        if len(listed) < len(plant.states):
            inputs = range(len(plant.states), len(plant.signals))
            usual = first.basis.extended(_signal(plant, v, later) for later in range(1, direct.step) for v in inputs)
        basis = _with_carried(usual.extended(term for i in sorted(listed) for term in listed[i]), plant, direct.change)
        _check_later(basis, plant, direct.step)
        default = (np.arange(len(basis)) < len(usual)) & _periodic(basis, plant)
        term_mask, carried = _rows(basis, plant, default, listed, direct.change)
    later = np.array([any(v.offset > 0 for v in term.expression.variables) for term in basis.terms], bool)
    unit, gain = np.eye(len(plant.states)), direct.gain
    facts = tuple(Fact(unit[i], j, -gain, gain) for i, j in np.argwhere(term_mask & later).tolist()) if gain else ()
    noise = direct.noise.build(plant.states, "direct.noise")
    problem = replace(
        first,
        step=direct.step,
        basis=basis,
        term_mask=term_mask,
        carried=carried,
        process=noise,
        facts=facts,
        theta=None,
    )
    share = min(len(settings.direct), 1 + len(settings.direct) * int(term_mask.sum()) // SMALL)
    return _batched(settings, replace(problem, share=max(share, 1)))
