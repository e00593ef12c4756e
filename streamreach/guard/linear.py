"""Resting points of the central model, and its linearisation about one. They only serve to propose."""

import numpy as np

from streamreach.guard import gains
from streamreach.guard.central import Central
from streamreach.guard.charge import Charge
from streamreach.guard.gains import Linear
from streamreach.guard.loops import Circuit
from streamreach.guard.walls import safe_steps, widths_of
from streamreach.sets.rounding import Floats

NEWTON = 5  # most steps towards a resting point
NEARNESS = (0.03, 0.3, 3.0)  # how much a resting point's states count in its choice, beside its inputs
NUDGE = 0.1  # of half an input's range, for its secant


def steady(circuit: Circuit, central: Central, z: Floats) -> tuple[Floats, Floats]:
    """With all samples at the signals z: how the relevant states change, and the derivatives of that by z."""
    following, derivatives = central.step(np.tile(z, (circuit.size[0], 1)))
    slopes = derivatives.sum(axis=1) - np.eye(len(following), len(z))
    return (following - z[: len(following)])[circuit.relevant], slopes[circuit.relevant]


def _rest_near(circuit: Circuit, central: Central, wanted: Floats, weight: float) -> Floats:
    """Newton's method, by least squares. In the distance from the signals `wanted`, states have this weight."""
    charge, relevant, z = circuit.charge, circuit.relevant, wanted.copy()
    free, noise = np.r_[relevant, charge.signals], np.array(central.models.noise.radius)[relevant]
    for _ in range(NEWTON if charge.problem.basis.curved else 1):
        change, slopes = steady(circuit, central, z)
        push = np.column_stack([slopes[:, charge.signals] * charge.allowed.unit, noise])
        scale = gains.scales(slopes[:, relevant] + np.eye(len(relevant)), push, 0)
        units = np.r_[scale / weight, charge.allowed.unit]
        rows = np.vstack([1e4 * slopes[:, free] * units / scale[:, None], np.eye(len(free))])
        values = np.r_[-1e4 * change / scale, (wanted - z)[free] / units]
        if not np.isfinite(rows.sum() + values.sum()):
            return z * np.nan
        z[free] += units * np.linalg.lstsq(rows, values, rcond=None)[0]
        z[charge.signals] = z[charge.signals].clip(*charge.allowed.inner)
    return z


def resting_point(circuit: Circuit, central: Central, x: Floats) -> Floats:
    """Signals that the central model leaves as they are, or nearly.

    Inputs are as near their middle as leaves the states safe; beyond that, states are near x.
    """
    wanted, found = np.r_[x, circuit.charge.input_box.mean(axis=0)], []
    for weight in NEARNESS:
        if np.isfinite(z := _rest_near(circuit, central, wanted, weight)).all():
            if safe_steps(circuit.charge.regions, np.array([[z[: len(x)]]] * 2)):
                return z
            found.append(z)
    return found[0] if found else wanted


def room_at(charge: Charge, z: Floats) -> Floats:
    """How far each chosen input can go either way from its value among these signals; but not next to nothing."""
    (lo, hi), u = charge.allowed.inner, z[charge.signals]
    return np.maximum(np.minimum(hi - u, u - lo), 0.2 * charge.allowed.unit)


def linearised(circuit: Circuit, central: Central, z: Floats, looser: float = 1.0) -> Linear:
    """With noise and doubt taken that many times as large."""
    charge, entries, (samples, signals) = circuit.charge, circuit.entries, circuit.size
    n, window, now, models = charge.problem.states, np.tile(z, (samples, 1)), (samples - 1) * signals, central.models
    room, mix, floor = room_at(charge, z), models.numbers.mix, 1e-9 * (1 + np.abs(z))
    nudges = np.r_[models.noise.radius, NUDGE * np.ptp(charge.input_box, axis=0) / 2] + floor
    slopes = central.secants(window, nudges).reshape(window.size, n, -1)
    whole = np.eye(window.size, k=signals)
    whole[now : now + n] = (slopes * models.numbers.nominal).sum(axis=2).T
    whole[now : now + n, now : now + n] += np.diag(charge.problem.carried)
    at_rest = np.abs(models.whitened(models.terms_at(central.variables(window)))).sum(axis=1)
    sizes = charge.margin * models.fresh + np.fmax(at_rest, models.doubt / np.abs(mix).sum(axis=1)) + 1e-3 * floor[:n]
    process, given = looser * np.hstack([mix * sizes, models.noise.terms.generators]), n + np.array(charge.given, int)
    noise = np.zeros((window.size, process.shape[1] + len(given)))
    noise[now : now + n, : process.shape[1]] = process
    noise[now + given, process.shape[1] :] = np.diag(np.ptp(charge.input_box, axis=0)[charge.given] / 2)
    leaks = np.moveaxis(models.whitened(slopes), 0, -1) / sizes[:, None, None]
    walls = np.zeros((sum(len(region.polytope.A) for region in charge.regions), window.size))
    walls[:, now : now + n] = np.vstack([region.polytope.A for region in charge.regions])
    before = None if charge.rate is None else np.eye(window.size)[now - signals + charge.signals][:, entries]
    return Linear(
        a=whole[entries][:, entries],
        b=whole[entries][:, now + charge.signals] * room,
        noise=noise[entries],
        leaks=leaks[..., entries],
        input_leaks=leaks[..., now + charge.signals] * room,
        errors=np.tile(np.r_[circuit.errors, np.zeros(signals - n)], samples)[entries],
        held=np.flatnonzero(entries < now + n),
        walls=walls[:, entries],
        widths=np.concatenate([widths_of(region, charge.spans) for region in charge.regions]),
        before=None if before is None else before / room[:, None],
        rate=None if charge.allowed.rate is None else charge.allowed.rate / room,
    )
