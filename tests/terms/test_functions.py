"""Each function against high-precision arithmetic. A new function needs its line in REFERENCES."""

from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamreach.terms.functions import FUNCTIONS, jet
from streamreach.terms.intervals import Interval
from streamreach.terms.parabolas import follow
from tests.support.plants import monitor_of

mp = mpmath.mp.clone()
mp.prec = 2400  # enough to tell tanh(700) from 1, and to add 1e-300 to 1e300


def tan(x):
    return (t := mp.tan(x)), 1 + t**2, 2 * t * (1 + t**2)


def tanh(x):
    return (t := mp.tanh(x)), 1 - t**2, -2 * t * (1 - t**2)


REFERENCES = {  # value, slope and curvature; None where one does not exist
    "sin": lambda x: (mp.sin(x), mp.cos(x), -mp.sin(x)),
    "cos": lambda x: (mp.cos(x), -mp.sin(x), -mp.cos(x)),
    "tan": tan,
    "atan": lambda x: (mp.atan(x), 1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    "tanh": lambda x: tanh(max(min(x, 780), -780)),
    "exp": lambda x: (mp.exp(max(min(x, 5000), -5000)),) * 3,
    "log": lambda x: (mp.log(x), 1 / x, -1 / x**2),
    "sqrt": lambda x: (mp.sqrt(x), *((0.5 / mp.sqrt(x), -0.25 / mp.sqrt(x) ** 3) if x else (None, None))),
    "abs": lambda x: (abs(x), *((mp.sign(x), 0) if x else (None, None))),
    "sign": lambda x: (mp.sign(x), *((0, 0) if x else (None, None))),
    "1/": lambda x: (1 / x, -1 / x**2, 2 / x**3),
}
OUTSIDE = {
    "tan": lambda lo, hi: mp.floor(lo / mp.pi + 0.5) != mp.floor(hi / mp.pi + 0.5),
    "log": lambda lo, hi: lo <= 0,
    "sqrt": lambda lo, hi: lo < 0,
    "1/": lambda lo, hi: lo <= 0 <= hi,
}
CENTERS = (
    st.floats(-8, 8)
    | st.floats(-1e300, 1e300)
    | st.floats(-1e-290, 1e-290)
    | st.builds(lambda quarter: quarter * np.pi / 2, st.integers(-9, 9) | st.integers(-(10**15), 10**15))
    | st.sampled_from([0.0, 1.0, 709.78, -745.1, 19.0])
)
RADII = (
    st.just(0.0) | st.floats(0, 4) | st.builds(lambda power: 10.0**power, st.integers(-18, 3) | st.integers(-320, 300))
)


def telling_points(lo, hi, share):
    """The ends, one between, and any kink or extreme."""
    lo, hi = mp.mpf(lo), mp.mpf(hi)
    quarters = (mp.pi / 2 * (mp.ceil(2 * lo / mp.pi) + turn) for turn in range(4))
    points = [lo, hi, lo + share * (hi - lo), 0, mp.mpf(10) ** -400, -(mp.mpf(10) ** -400), *quarters]
    return [mp.mpf(point) for point in points if lo <= point <= hi]


def test_every_function_has_a_reference():
    assert REFERENCES.keys() == FUNCTIONS.keys()
    assert OUTSIDE.keys() == {name for name, function in FUNCTIONS.items() if not function.total}


@pytest.mark.parametrize("name", REFERENCES)
@settings(max_examples=150)
@given(CENTERS, RADII, RADII, st.floats(0, 1), st.sampled_from([0.0, 1.0]))
def test_ranges_and_parabolas_hold_the_function(name, center, below, above, share, price):
    x, code = Interval(center - below, center + above), FUNCTIONS[name].code
    ranges = jet(code, x)
    outside = name in OUTSIDE and OUTSIDE[name](mp.mpf(x.lo), mp.mpf(x.hi))
    assert np.isnan(ranges.value.lo) == outside or (name == "tan" and x.hi - x.lo > 3.14)
    if np.isnan(ranges.value.lo):
        return
    curve = follow(code, x, center, price * max(below, above) * max(below, above))
    for point in telling_points(*x, share):
        truth, d = REFERENCES[name](point), point - center
        for span, value in zip(ranges, truth, strict=True):
            assert value is None or span.lo <= value <= span.hi
        if curve.error < np.inf:
            assert abs(truth[0] - (curve.level + curve.slope * d + curve.bend * d * d)) <= curve.error


def image(term, lo, hi, effort="fast", other=(0, 0), beside=()):
    """The forecast of x+ = term(u, v), for u and v in a box. Terms `beside` it have the coefficient zero."""
    config = {
        "plant": {"states": ["x"], "inputs": ["u", "v"]},
        "model": {"monomials": [term, *beside], "theta": [[1] + [0] * len(beside)]},
        "noise": {"process": {"radius": 0}},
        "forecast": {"horizon": 1, "effort": effort, "inputs": {"lo": [lo, other[0]], "hi": [hi, other[1]]}},
    }
    return monitor_of(config).step([0])


TERMS = {
    f"{name}(u)".replace("1/(u)", "1/u"): lambda u, v, reference=reference: reference(u)[0]
    for name, reference in REFERENCES.items()
} | {
    "min(u, v)": min,
    "max(u, 2*v)": lambda u, v: max(u, 2 * v),
    "u*abs(u) - v^2/(2 + cos(u*v))": lambda u, v: u * abs(u) - v**2 / (2 + mp.cos(u * v)),
    "sqrt(u^2 + v^4)*tanh(u - v)": lambda u, v: mp.sqrt(u**2 + v**4) * mp.tanh(u - v),
}


@pytest.mark.parametrize("term", TERMS)
def test_published_sets_hold_the_function_at_the_same_factors(term):
    """Not only the box: at the factors of a given input, the set's polynomial is within its remainder of the truth.

    A curve that is the only use of its input takes over the input's factor, so here `u` has a second use.
    """
    rng, checked = np.random.default_rng(0), 0
    for center, radius in product([0, 0.3, -1.5, 40, 1e9], [1e-13, 1e-4, 0.25, 2, 50]):
        lo, hi = center - radius, center + radius
        forecast = image(term, lo, hi, "tight" if radius == 2 else "fast", (-0.5, 1.5), ["u"])
        alone = image(term, lo, hi, "tight" if radius == 2 else "fast", (-0.5, 1.5))
        if forecast.overflow or hi == lo:
            continue
        tube, first = forecast._tube(), 2  # the model's factors come before those of the inputs
        for a, b in [*product([-1, 1], repeat=2), *rng.uniform(-1, 1, (6, 2))]:
            u = mp.mpf(lo) / 2 + mp.mpf(hi) / 2 + mp.mpf(a) * (mp.mpf(hi) - mp.mpf(lo)) / 2
            truth, factors = TERMS[term](u, 0.5 + mp.mpf(b)), {first: mp.mpf(a), first + 1: mp.mpf(b)}
            known = [mp.fprod(factors[f] for f in term) if set(term) <= set(factors) else None for term in tube.terms]
            value = mp.fsum(
                weight * factor for weight, factor in zip(tube.values, known, strict=True) if factor is not None
            )
            rest = mp.fsum(abs(weight) for weight, factor in zip(tube.values, known, strict=True) if factor is None)
            assert forecast.lo[0, 0] <= truth <= forecast.hi[0, 0] and abs(truth - value) <= rest
            assert alone.lo[0, 0] <= truth <= alone.hi[0, 0]
            checked += 1
    assert checked >= 80


@pytest.mark.parametrize(
    ("term", "lo", "hi", "expected"),
    [
        ("sin(u)", -50, 50, (-1, 1)),
        ("sin(u)", 0, 2, (0, 1)),
        ("tanh(exp(u))", 0, 1e3, (np.tanh(1), 1)),
        ("sign(u)", 0.5, 2, (1, 1)),
        ("abs(u) - u", 0.5, 2, (0, 0)),
        ("min(u, 5) - u", 0, 5 - 1e-9, (0, 0)),
        ("sqrt(max(u, 0))", -1, 4, (0, 2)),
    ],
)
def test_boxes_keep_to_the_range_and_kinks_cost_nothing_away_from_them(term, lo, hi, expected):
    forecast = image(term, lo, hi)
    assert expected[0] - 1e-12 <= forecast.lo[0, 0] and forecast.hi[0, 0] <= expected[1] + 1e-12


@pytest.mark.parametrize("term", ["sqrt(u)", "log(u + 1)", "1/u", "u^-2", "sin(tan(2*u))"])
def test_beyond_a_domain_the_bounds_are_infinite_and_say_why(term):
    forecast = image(term, -1, 1)
    assert (forecast.status, forecast.overflow, forecast.lo[0, 0], forecast.hi[0, 0]) == ("ok", 1, -np.inf, np.inf)
    assert f"{term} may be outside its domain" in forecast.reason


def test_across_its_kink_abs_gets_its_best_line():
    curve = follow(FUNCTIONS["abs"].code, Interval(-1.0, 2.0), 0.5, np.inf)
    np.testing.assert_allclose([curve.slope, curve.bend, curve.error], [1 / 3, 0, 2 / 3], atol=1e-12)
