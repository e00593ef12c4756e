"""A term as a tree. Trees are kept in a normal form, so that `u*x` equals `x*u` and `x*x` equals `x^2`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple


class Variable(NamedTuple):
    """A signal, `offset` steps after the present sample."""

    offset: int
    signal: int

    def named(self, signals: Sequence[str]) -> str:
        return signals[self.signal] + (f"[{self.offset:+}]" if self.offset else "")


class Expression(NamedTuple):
    kind: str  # "number", "variable", "sum", "negative", "product", "min", "max", or the name of a function
    operands: tuple["Expression", ...] = ()
    powers: tuple[int, ...] = ()  # of a product's operands
    number: float = 0.0
    variable: Variable = Variable(0, -1)

    def walk(self) -> Iterator["Expression"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def variables(self) -> set[Variable]:
        return {part.variable for part in self.walk() if part.kind == "variable"}

    @property
    def factors(self) -> dict["Expression", int]:
        if self.kind == "product":
            return dict(zip(self.operands, self.powers, strict=True))
        return {} if self == ONE else {self: 1}

    @property
    def degree(self) -> int:
        return sum(power for factor, power in self.factors.items() if factor.kind != "number")

    @property
    def monomial(self) -> dict[Variable, int] | None:
        """Return the power of each variable, if this is a product of nothing else."""
        if any(factor.kind != "variable" for factor in self.factors):
            return None
        return {factor.variable: power for factor, power in self.factors.items()}


ONE = Expression("number", number=1.0)


def variable(signal: int, offset: int = 0) -> Expression:
    return Expression("variable", variable=Variable(offset, signal))


def product(parts: Iterable[tuple[Expression, int]]) -> Expression:
    """Return the product of each part to its power, which is not negative."""
    powers = Counter[Expression]()
    for part, power in parts:
        powers.update({factor: exponent * power for factor, exponent in part.factors.items()})
    factors = sorted(+powers)
    if powers.total() <= 1:
        return factors[0] if factors else ONE
    return Expression("product", tuple(factors), tuple(powers[factor] for factor in factors))


def monomial_of(powers: dict[Variable, int]) -> Expression:
    return product((variable(source.signal, source.offset), power) for source, power in powers.items())


def total(parts: Sequence[Expression]) -> Expression:
    return parts[0] if len(parts) == 1 else Expression("sum", tuple(sorted(parts)))


class Term(NamedTuple):
    name: str
    expression: Expression


def monomial_term(powers: dict[Variable, int], signals: Sequence[str]) -> Term:
    order = sorted((power for power in powers if powers[power]), key=lambda source: (abs(source.offset), source))
    name = "*".join(source.named(signals) + (f"^{powers[source]}" if powers[source] > 1 else "") for source in order)
    return Term(name or "1", monomial_of(powers))
