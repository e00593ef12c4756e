"""Resting points of the nominal model, and its linearisation about one."""

import numpy as np

from streamreach.guard import tuning
from streamreach.guard.propose import gains
from streamreach.guard.propose.gains import Linear
from streamreach.guard.propose.nominal import NominalModel
from streamreach.guard.spec import FilterSpec
from streamreach.guard.verify.closed_loop import ClosedLoop
from streamreach.guard.verify.limits import widths_of
from streamreach.sets.rounding import Floats


def steady(loop: ClosedLoop, model: NominalModel, z: Floats) -> tuple[Floats, Floats]:
    """Return how the relevant states change when all samples are at the signals z, and its derivatives by z."""
    following, derivatives = model.step(np.tile(z, (loop.size[0], 1)))
    slopes = derivatives.sum(axis=1) - np.eye(len(following), len(z))
    return (following - z[: len(following)])[loop.relevant], slopes[loop.relevant]


def _rest_near(loop: ClosedLoop, model: NominalModel, wanted: Floats, weight: float) -> Floats:
    """Find a resting point near the signals `wanted` by the Gauss-Newton method. States count with this weight."""
    spec, relevant, z = loop.spec, loop.relevant, wanted.copy()
    free, noise = np.r_[relevant, spec.signals], np.array(model.models.noise.radius)[relevant]
    for _ in range(tuning.NEWTON_STEPS if spec.problem.basis.curved else 1):
        change, slopes = steady(loop, model, z)
        push = np.column_stack([slopes[:, spec.signals] * spec.allowed.unit, noise])
        scale = gains.scales(slopes[:, relevant] + np.eye(len(relevant)), push, 0, loop.stride)
        units = np.r_[scale / weight, spec.allowed.unit]
        rows = np.vstack([1e4 * slopes[:, free] * units / scale[:, None], np.eye(len(free))])
        values = np.r_[-1e4 * change / scale, (wanted - z)[free] / units]
        if not np.isfinite(rows.sum() + values.sum()):
            return z * np.nan
        z[free] += units * np.linalg.lstsq(rows, values, rcond=None)[0]
        z[spec.signals] = z[spec.signals].clip(*spec.allowed.inner)
    return z


def resting_point(loop: ClosedLoop, model: NominalModel, x: Floats) -> Floats:
    """Return signals that the nominal model leaves as they are, or nearly.

    Inputs are as near their middle as leaves the states safe; beyond that, states are near x.
    """
    wanted, found = np.r_[x, loop.spec.input_box.mean(axis=0)], []
    for weight in tuning.NEARNESS:
        z = _rest_near(loop, model, wanted, weight)
        if np.isfinite(z).all():
            if loop.spec.limits.safe_steps(np.array([[z[: len(x)]]] * 2)):
                return z
            found.append(z)
    return found[0] if found else wanted


def room_at(spec: FilterSpec, z: Floats) -> Floats:
    """Return how far each chosen input can go either way from its value among these signals."""
    (lo, hi), u = spec.allowed.inner, z[spec.signals]
    return np.maximum(np.minimum(hi - u, u - lo), tuning.LEAST_ROOM * spec.allowed.unit)


def linearised(loop: ClosedLoop, model: NominalModel, z: Floats, looser: float = 1.0) -> Linear:
    """Linearise about the signals z, with noise and uncertainty taken `looser` times as large."""
    spec, entries, (samples, signals) = loop.spec, loop.entries, loop.size
    n, window, now, models = spec.problem.states, np.tile(z, (samples, 1)), (samples - 1) * signals, model.models
    room, mix, floor = room_at(spec, z), models.numbers.mix, 1e-9 * (1 + np.abs(z))
    nudges = np.r_[models.noise.radius, tuning.SECANT * np.ptp(spec.input_box, axis=0) / 2] + floor
    slopes = model.secants(window, nudges).reshape(window.size, n, -1)
    whole = np.eye(window.size, k=signals)
    whole[now : now + n] = (slopes * models.numbers.nominal).sum(axis=2).T
    whole[now : now + n, now : now + n] += np.diag(spec.problem.carried)
    at_rest = np.abs(models.whitened(models.terms_at(model.variables(window)))).sum(axis=1)
    sizes = spec.margin * models.fresh + np.fmax(at_rest, models.doubt / np.abs(mix).sum(axis=1)) + 1e-3 * floor[:n]
    process = looser * np.hstack([mix * sizes, spec.margin * models.noise.terms.generators])
    given = n + np.array(spec.given, int)
    noise = np.zeros((window.size, process.shape[1] + len(given)))
    noise[now : now + n, : process.shape[1]] = process
    noise[now + given, process.shape[1] :] = np.diag(np.ptp(spec.input_box, axis=0)[spec.given] / 2)
    leaks = np.moveaxis(models.whitened(slopes), 0, -1) / sizes[:, None, None]
    walls = np.zeros((sum(len(region.polytope.A) for region in spec.regions), window.size))
    walls[:, now : now + n] = np.vstack([region.polytope.A for region in spec.regions])
    before = None if spec.rate is None else np.eye(window.size)[now - signals + spec.signals][:, entries]
    return Linear(
        a=whole[entries][:, entries],
        b=whole[entries][:, now + spec.signals] * room,
        noise=noise[entries],
        leaks=leaks[..., entries],
        input_leaks=leaks[..., now + spec.signals] * room,
        errors=np.tile(np.r_[loop.errors, np.zeros(signals - n)], samples)[entries],
        held=np.flatnonzero(entries < now + n),
        walls=walls[:, entries],
        widths=np.concatenate([widths_of(region, spec.spans) for region in spec.regions]),
        before=None if before is None else before / room[:, None],
        rate=None if spec.allowed.rate is None else spec.allowed.rate / room,
    )
