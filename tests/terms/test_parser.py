import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamreach import ConfigError
from streamreach.terms.angles import winding
from streamreach.terms.basis import Basis
from streamreach.terms.parser import parse

SIGNALS = ["a", "b", "q[0]", "a-b", "T (C)", "2x", "sin"]


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("b * a*a", "a^2*b", 12),
        ("a**2", "a^2", 4),
        ("a^0", "1", 1),
        ("q[0]*a-b", "q[0]*a-b", 20),
        ("T (C)^2 * 2x", "T (C)^2*2x", 36 * 7),
        ("a -b", "a - b", -1),
        ("sin( sin )+2x", "sin(sin) + 2x", np.sin(8) + 7),
        ("-a^2", "-a^2", -4),
        ("a/b/2", "a/b/2", 1 / 3),
        ("a^-2*(b - 1)^(3)", "a^-2*(b - 1)^3", 2),
        ("b*exp(-2e0/a)", "b*exp(-2e0/a)", 3 / np.e),
        ("max(a,min(b, .5))- -1", "max(a, min(b, .5)) - -1", 3),
        ("cos(pi*q[0] [-1])", "cos(pi*q[0][-1])", -1),
        ("b[-3]*a", "a*b[-3]", 18),
    ],
)
def test_terms_are_read_as_mathematics_and_any_name_still_works(text, name, value):
    basis = Basis.parse(SIGNALS, [text])
    assert basis.names == [name]
    assert basis(np.arange(2.0, 2 + len(basis.variables)))[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "at its end: a signal, number, function or bracket is missing"),
        ("a + bb", "at character 5: it names 'bb'"),
        ("cos(a", "at its end: the bracket at character 4 is not closed"),
        ("a)", "at character 2: this bracket was never opened"),
        ("2 a", "at character 3: an operator such as * is missing"),
        ("a^0.5", "at character 3: a power must be a small whole number"),
        ("cosh(a)", "'cosh' is no function; there are sin, cos"),
        ("cos a", "cos needs its argument in brackets"),
        ("b*min(a)", "at character 3: min takes two arguments"),
        ("a[1]", "at character 2: write a[-1]"),
        ("a[-101]", "over the limit of 100"),
        ("a^5*b^4", "degree 9, over the limit of 8"),
        ("((a + b)^4)^3", "degree 12, over the limit of 8"),
        ("1e999*a", "too large"),
        ("(" * 17 + "a" + ")" * 17, "at character 17: brackets are nested more than 16 deep"),
        ("a+" * 500 + "a", "1,001 characters, over the limit of 1,000"),
        ("a/(1 - 1)", "is never defined"),
        ("__import__('os').getpid()", "at character 1: '__import__' is no function"),
    ],
)
def test_a_bad_term_gets_its_position_and_cause(text, cause):
    with pytest.raises(ConfigError) as error:
        Basis.parse(SIGNALS, [text])
    assert cause in str(error.value)


def test_the_same_term_in_another_order_is_listed_twice():
    with pytest.raises(ConfigError, match="listed twice"):
        Basis.parse(SIGNALS, ["b*cos(a + b)", "cos(b+a) * b"])


@pytest.mark.parametrize(
    ("text", "turns"),
    [
        ("b*cos(a)", 0),
        ("sin(b - 2*a)", 0),
        ("tan(a/2)", 0),
        ("(a - a[-1])^2", 0),
        ("sin(a*3/3)", 0),
        ("2*a - a[-1] + b", 1),
        ("sin(a/2)", None),
        ("sin(a*b)", None),
        ("sin(a^2)", None),
        ("sin(pi*a)", None),
        ("tanh(a)", None),
        ("max(a, 0)", None),
    ],
)
def test_what_a_whole_turn_does_to_a_term_is_worked_out(text, turns):
    assert winding(parse(text, SIGNALS).expression, 0) == turns


PIECES = [*SIGNALS, *"+-*/^(),[] .", "**", "1", "2", "0", "8", "1e308", "[-1]", "[+1]", "cos(", "min(", "sqrt(", "٣"]
TREES = st.recursive(
    st.sampled_from(["a", "b[-2]", "0", "1.5", "1e300"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tan", "log", "sign", "-", "exp"]), inner)
        | st.builds("({})^{}".format, inner, st.integers(-9, 9))
        | st.builds("max({}, {})".format, inner, inner)
    ),
)


def test_any_text_is_a_term_or_a_config_error():
    outcomes = set()

    @settings(max_examples=int(os.environ.get("FUZZ", 1000)))
    @given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20) | TREES)
    def attempt(text):
        try:
            basis = Basis.parse(SIGNALS, [text])
        except ConfigError:
            outcomes.add("refused")
            return
        expression = basis.terms[0].expression
        winding(expression, 0)
        assert basis(np.ones(len(basis.variables))).shape == (1,)
        assert parse(basis.names[0], SIGNALS).expression == expression or "a-b" in basis.names[0]
        outcomes.add("read")

    attempt()
    assert outcomes == {"refused", "read"}


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("sum(a[-2..0])", "a[-2] + a[-1] + a"),
        ("sum( b[+1 .. +2] )", "b[+1] + b[+2]"),
        ("clip(a - b, -2, 3)", "max(min(a - b, 3), -2)"),
        ("lag(a[-1], 0.5, 3)", "a[-1] + 0.5*a[-2] + 0.25*a[-3]"),
    ],
)
def test_a_short_form_is_the_term_that_it_stands_for(short, long):
    term = parse(short, SIGNALS)
    assert term.expression == parse(long, SIGNALS).expression == parse(term.name, SIGNALS).expression


@pytest.mark.parametrize(
    "text", ["sum(a)", "sum(a[0..-2])", "sum(a[-200..0])", "lag(a, 2, 3)", "lag(a*b, 0.5, 3)", "lag(a, 0.5, 1e9)"]
)
def test_a_malformed_short_form_is_shown_the_right_one(text):
    with pytest.raises(ConfigError, match="write "):
        parse(text, SIGNALS)
