"""From the text of a term to its tree. Nothing is ever evaluated as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") whole number]
atom    = number | signal ["[" offset "]"] | function "(" sum {"," sum} ")" | "(" sum ")"
          | "sum(" signal "[" offset ".." offset "])"
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Sequence

from streamreach import limits
from streamreach.errors import ConfigError
from streamreach.terms.expressions import Expression, Term, Variable, monomial_term, product, total, variable
from streamreach.terms.functions import FUNCTIONS

NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
POWER = re.compile(r"([+-]?\s*[0-9]{1,3})(?![0-9.])|\(\s*([+-]?\s*[0-9]{1,3})\s*\)")
OFFSET = re.compile(r"\[\s*([+-]\s*[0-9]{1,9})\s*\]")
SPAN = re.compile(r"\[\s*([+-][0-9]{1,3}|0)\s*\.\.\s*([+-][0-9]{1,3}|0)\s*\]\s*\)")
WORD = re.compile(r"\w+")
ARITY = {name: 1 for name in FUNCTIONS if name.isidentifier()} | {"min": 2, "max": 2, "clip": 3, "lag": 3, "sum": 1}
COUNTS = {1: "one argument", 2: "two arguments", 3: "three arguments"}


def _plain_monomial(text: str, signals: Sequence[str]) -> dict[Variable, int] | None:
    """Return the powers of "1", "x1^2" or "x1*u1". In this form a signal's name may hold anything but `*` and `^`."""
    powers = Counter[Variable]()
    for part in [] if text.strip() == "1" else text.replace("**", "^").split("*"):
        name, caret, power = (piece.strip() for piece in part.partition("^"))
        if name not in signals or (caret and not re.fullmatch("[0-9]{1,3}", power)):
            return None
        powers[Variable(0, signals.index(name))] += int(power or 1)
    return powers if powers.total() <= limits.DEGREE else None


class _Parser:
    def __init__(self, text: str, signals: Sequence[str]) -> None:
        self._text, self._signals, self._at, self._depth = text, signals, 0, 0
        self.spelling = ""  # what has been read, evenly spaced

    def fault(self, cause: str, at: int | None = None) -> ConfigError:
        at = self._at if at is None else at
        where = f"at character {at + 1}" if at < len(self._text) else "at its end"
        return ConfigError(f"the term {self._text!r}, {where}: {cause}")

    def _rest(self) -> str:
        self._at = len(self._text) - len(self._text[self._at :].lstrip())
        return self._text[self._at :]

    def _take(self, token: str, spelt: str | None = None) -> bool:
        found = self._rest().startswith(token)
        if found:
            self._at, self.spelling = self._at + len(token), self.spelling + (token if spelt is None else spelt)
        return found

    def _whole_number(self, pattern: re.Pattern[str], spelt: str) -> int | None:
        match = pattern.match(self._rest())
        if not match:
            return None
        value = int("".join(match[match.lastindex or 0].split()))
        self._take(match[0], spelt.format(value))
        return value

    def whole(self) -> Expression:
        expression = self._sum()
        rest = self._rest()
        if rest:
            raise self.fault("this bracket was never opened" if rest[0] == ")" else "an operator such as * is missing")
        return expression

    def _sum(self) -> Expression:
        parts = [self._product()]
        while (minus := self._take("-", " - ")) or self._take("+", " + "):
            parts.append(Expression("negative", (self._product(),)) if minus else self._product())
        return total(parts)

    def _product(self) -> Expression:
        began, parts = len(self._text) - len(self._rest()), [self._signed()]
        while (divided := self._take("/")) or self._take("*"):
            parts.append(Expression("1/", (self._signed(),)) if divided else self._signed())
        expression = product((part, 1) for part in parts)
        degree = max([expression.degree, *expression.powers])
        if degree > limits.DEGREE:
            raise self.fault(f"this product has degree {degree}, over the limit of {limits.DEGREE}", began)
        return expression

    def _signed(self) -> Expression:
        negative = False
        while (minus := self._take("-")) or self._take("+", ""):
            negative ^= minus
        base = self._atom()
        if self._take("^") or self._take("**", "^"):
            began = len(self._text) - len(self._rest())
            power = self._whole_number(POWER, "{}")
            if power is None:
                raise self.fault("a power must be a small whole number; for a root use sqrt, or exp and log")
            base = product([(base if power >= 0 else Expression("1/", (base,)), abs(power))])
            degree = max([base.degree, *base.powers])
            if degree > limits.DEGREE:
                raise self.fault(f"this power has degree {degree}, over the limit of {limits.DEGREE}", began)
        return Expression("negative", (base,)) if negative else base

    def _bracketed(self) -> list[Expression]:
        opened, self._depth = self._at, self._depth + 1
        if self._depth > limits.TERM_DEPTH:
            raise self.fault(f"brackets are nested more than {limits.TERM_DEPTH} deep", opened - 1)
        parts = [self._sum()]
        while self._take(",", ", "):
            parts.append(self._sum())
        if not self._take(")"):
            missing = "an operator such as * is missing"
            raise self.fault(missing if self._rest() else f"the bracket at character {opened} is not closed")
        self._depth -= 1
        return parts

    def _signal(self) -> str | None:
        """Return the longest name that stands here and does not end inside a word."""
        rest = self._rest()
        names = [name for name in self._signals if rest.startswith(name)]
        whole = [name for name in names if not re.fullmatch(r"\w\w", rest[len(name) - 1 : len(name) + 1])]
        return max(whole, key=len, default=None)

    def _atom(self) -> Expression:
        rest, began, name = self._rest(), self._at, self._signal() or ""
        word, number = match[0] if (match := WORD.match(rest)) else "", NUMBER.match(rest)
        called = len(name) <= len(word) and rest[len(word) :].lstrip().startswith("(")
        if called and word in ARITY:
            self._take(word)
            self._take("(")
            return self._span() if word == "sum" else self._call(word, began)
        if number and len(number[0]) > len(name):
            if not math.isfinite(float(number[0])):
                raise self.fault("this number is too large")
            self._take(number[0])
            return Expression("number", number=float(number[0]))
        if name:
            self._take(name)
            return variable(self._signals.index(name), self._offset(name))
        if self._take("("):
            parts = self._bracketed()
            if len(parts) > 1:
                raise self.fault("commas belong between the arguments of a function only", began)
            return parts[0]
        if word == "pi" and self._take(word):
            return Expression("number", number=math.pi)
        raise self.fault(self._unknown(word, called))

    def _call(self, word: str, began: int) -> Expression:
        operands = self._bracketed()
        if len(operands) != ARITY[word]:
            raise self.fault(f"{word} takes {COUNTS[ARITY[word]]}", began)
        if word == "clip":
            capped = Expression("min", tuple(sorted([operands[0], operands[2]])))
            return Expression("max", tuple(sorted([capped, operands[1]])))
        return self._lagged(operands, began) if word == "lag" else Expression(word, tuple(sorted(operands)))

    def _lagged(self, operands: list[Expression], began: int) -> Expression:
        """Return signal + pole * signal[-1] + pole^2 * signal[-2] and so on, with that many parts."""
        signal, pole, count = operands
        if (signal.kind, pole.kind, count.kind) != ("variable", "number", "number") or not (
            0 < pole.number < 1
            and count.number.is_integer()
            and 1 <= count.number <= limits.LAG + 1 + signal.variable.offset
        ):
            raise self.fault(
                f"write lag(u, 0.5, 6): a signal, a share under 1, and a count of at most {limits.LAG} steps",
                began,
            )
        offset, place = signal.variable
        weights = (Expression("number", number=pole.number**ago) for ago in range(1, int(count.number)))
        return total(
            [
                signal,
                *(product([(weight, 1), (variable(place, offset - ago), 1)]) for ago, weight in enumerate(weights, 1)),
            ]
        )

    def _span(self) -> Expression:
        name = self._signal() or ""
        self._take(name)
        if (
            not name
            or not (span := SPAN.match(self._rest()))
            or not -limits.LAG <= int(span[1]) <= int(span[2]) <= limits.HORIZON
        ):
            raise self.fault(f"write sum(u[-3..0]) for u[-3] + u[-2] + u[-1] + u, from at most {limits.LAG} steps back")
        self._take(span[0], f"[{span[1]}..{span[2]}])")
        return total([variable(self._signals.index(name), lag) for lag in range(int(span[1]), int(span[2]) + 1)])

    def _offset(self, name: str) -> int:
        if not self._rest().startswith("["):
            return 0
        began, offset = self._at, self._whole_number(OFFSET, "[{:+}]")
        if offset is None:
            raise self.fault(f"write {name}[-1] for the value of {name} one step ago")
        if offset < -limits.LAG:
            raise self.fault(f"it looks back {-offset} steps, over the limit of {limits.LAG}", began)
        return offset

    def _unknown(self, word: str, called: bool) -> str:
        if not word:
            return "a signal, number, function or bracket is missing"
        if called:
            return f"{word!r} is no function; there are {', '.join(ARITY)}"
        if word in ARITY:
            return f"{word} needs its argument in brackets"
        near = difflib.get_close_matches(word, self._signals, 1)
        return f"it names {word!r}, which is none of {', '.join(self._signals)}" + "".join(
            f"; did you mean {name!r}?" for name in near
        )


def parse(text: str, signals: Sequence[str]) -> Term:
    """Parse a term. Raise ConfigError with the position and the cause."""
    if len(text) > limits.TERM_CHARACTERS:
        raise ConfigError(
            f"the term {text[:40]!r}... has {len(text):,} characters, over the limit of {limits.TERM_CHARACTERS:,}"
        )
    powers = _plain_monomial(text, signals)
    if powers is None:
        parser = _Parser(text, signals)
        expression = parser.whole()
        powers = expression.monomial
        if powers is None:
            return Term(parser.spelling, expression)
    return monomial_term(powers, signals)
