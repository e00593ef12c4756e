"""All terms of a model as one list of operations, and the compiled walks over it.

Node 0 is the number 1 and node 1 + v is variable v. Each later node is an operation on earlier ones, and stands once
however many terms use it.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamreach import limits
from streamreach.compiling.jit import kernel, leaf
from streamreach.errors import ConfigError
from streamreach.sets.rounding import Floats, Ints
from streamreach.terms.expressions import ONE, Expression, Variable, product, variable
from streamreach.terms.functions import FUNCTIONS, jet
from streamreach.terms.intervals import UNDEFINED, ZERO, Interval, around, hull, minus, plus, point, square, times

# Operations. A code from zero up is a function of the left operand; see functions.py.
GIVEN, NUMBER, ADD, SUBTRACT, MULTIPLY, MIN, MAX = range(-7, 0)
NODE = np.dtype(
    [
        ("operation", np.int64),
        ("left", np.int64),
        ("right", np.int64),
        ("distance", np.int64),  # for MIN and MAX, the node of |left - right|
        ("curved", np.int64),  # 1 unless the node is an affine function of the variables
        ("sole", np.int64),  # see `with_sole_uses` and `with_free_curves`
        ("number", np.float64),
    ]
)
FREE = -1  # As a node's `sole`: it stands for its range alone.
Table = NDArray[Any]  # of records with named fields


class Graph(NamedTuple):
    nodes: Table
    variables: Ints  # a row (offset, signal) for each
    uses: NDArray[np.bool_]  # whether each node depends on each variable


class Builder:
    def __init__(self, variables: Sequence[Variable]) -> None:
        self._variables = variables
        self._known = {ONE: 0} | {variable(source.signal, source.offset): 1 + v for v, source in enumerate(variables)}
        self._nodes = [(GIVEN, 0, 0, 0, 0, 0, 1.0)] * len(self._known)
        self._uses = list(np.eye(len(self._known), len(variables), -1, dtype=bool))

    def __len__(self) -> int:
        return len(self._nodes)

    def graph(self) -> Graph:
        return Graph(np.array(self._nodes, NODE), np.array(self._variables, np.int64), np.array(self._uses))

    def _emit(self, operation: int, left: int = 0, right: int = 0, distance: int = 0, number: float = 0.0) -> int:
        if len(self._nodes) >= limits.OPERATIONS:
            raise ConfigError(f"the terms take more operations than the limit of {limits.OPERATIONS:,}")
        varying = int(self._uses[left].any()) + int(self._uses[right].any())
        affine = operation in (ADD, SUBTRACT) or varying < (2 if operation == MULTIPLY else 1)
        curved = not affine or any(np.array([self._nodes[left], self._nodes[right]], NODE)["curved"])
        self._nodes.append((operation, left, right, distance, int(curved), 0, number))
        self._uses.append(self._uses[left] | self._uses[right])
        return len(self._nodes) - 1

    def node(self, expression: Expression) -> int:
        if expression not in self._known:
            self._known[expression] = self._new(expression)
        return self._known[expression]

    def _new(self, expression: Expression) -> int:
        kind, operands = expression.kind, expression.operands
        if kind == "number":
            return self._emit(NUMBER, number=expression.number)
        if kind in ("sum", "negative"):
            return self._sum(operands if kind == "sum" else (expression,))
        if kind == "product":
            return self._product(expression)
        if kind in ("min", "max"):
            left, right = map(self.node, operands)
            distance = self._emit(FUNCTIONS["abs"].code, self._emit(SUBTRACT, left, right))
            return self._emit(MIN if kind == "min" else MAX, left, right, distance)
        return self._emit(FUNCTIONS[kind].code, self.node(operands[0]))

    def _sum(self, parts: Sequence[Expression]) -> int:
        first, *added = [part for part in parts if part.kind != "negative"] or [Expression("number")]
        node = self.node(first)
        for part in added:
            node = self._emit(ADD, node, self.node(part))
        for part in parts:
            node = self._emit(SUBTRACT, node, self.node(part.operands[0])) if part.kind == "negative" else node
        return node

    def _product(self, expression: Expression) -> int:
        """A square where it is one, so that it is known not to be negative; else a shorter product times a factor."""
        factors = expression.factors
        if all(power % 2 == 0 for power in expression.powers):
            root = self.node(product((factor, power // 2) for factor, power in factors.items()))
            return self._emit(MULTIPLY, root, root)
        if len(factors) > 2 * limits.DEGREE:
            raise ConfigError(f"a product has more than {2 * limits.DEGREE} factors")
        last = next(factor for factor in reversed(factors) if factors[factor] % 2)
        rest = product((factor, power - (factor == last)) for factor, power in factors.items())
        return self._emit(MULTIPLY, self.node(rest), self.node(last))


def _outermost(graph: Graph, picks: Ints, signal: int) -> list[int]:
    """Return the nodes that depend on one value of a signal alone, and are picked or meet another variable."""
    counts = graph.uses.sum(axis=1)
    mixed = graph.nodes[counts > 1]
    used = np.unique(np.r_[picks, mixed["left"], mixed["right"]]).tolist()
    return [node for node in used if counts[node] == 1 and graph.variables[graph.uses[node].argmax(), 1] == signal]


def with_free_curves(graph: Graph, picks: Ints, signals: Iterable[int]) -> Graph | None:
    """Return the graph in which each function of one of these signals is FREE, unless it is a sole use; or else None.

    A line that follows a saturating function overshoots its range. The range alone does not, but it forgets how the
    function moves with the signal's other uses. Either can be the narrower, so a forecast is run with both.
    """
    nodes = graph.nodes.copy()

    @cache
    def has_function(node: int) -> bool:
        operation, left, right, *_ = nodes[node].tolist()
        if operation in (ADD, SUBTRACT, MULTIPLY):
            return has_function(left) or has_function(right)
        return operation not in (GIVEN, NUMBER) and bool(graph.uses[node].any())

    curves = [node for signal in signals for node in _outermost(graph, picks, signal) if not nodes["sole"][node]]
    curves = [node for node in curves if has_function(node)]
    nodes["sole"][curves] = FREE
    return graph._replace(nodes=nodes) if curves else None


def with_sole_uses(graph: Graph, picks: Ints, signals: Iterable[int]) -> Graph:
    """Where the picked nodes use one of these signals only through one curve, that node notes its variable's node.

    A curve that also stands at a lag meets one input at two steps, and must get the same range at both. That holds if
    it names its variable once, as intervals are then exact. Else the range depends on the products that a step keeps.
    """
    nodes = graph.nodes.copy()

    shapes: dict[object, int] = {}

    @cache
    def shape(node: int) -> int:
        """Return a number that is equal for nodes that are the same function of their variable."""
        operation, left, right, *_, number = nodes[node].tolist()
        form = node > 0 if operation == GIVEN else (operation, number, shape(left), shape(right))
        return shapes.setdefault(form, len(shapes))

    def once(node: int) -> bool:
        operation, left, right, *_ = nodes[node].tolist()
        operands = [operand for operand in {left, right} if graph.uses[operand].any()]
        return bool(operation == GIVEN or (len(operands) == 1 and once(operands[0])))

    for signal in signals:
        outermost = _outermost(graph, picks, signal)
        again = len(outermost) > 1 and graph.variables[graph.uses[outermost].argmax(axis=1), 0].min() < 0
        if len(set(map(shape, outermost))) == 1 and nodes["curved"][outermost[0]] and (not again or once(outermost[0])):
            nodes["sole"][outermost] = 1 + graph.uses[outermost].argmax(axis=1)
    return graph._replace(nodes=nodes)


@leaf
def read(table: Floats, node: int) -> Interval:
    return Interval(table[node, 0], table[node, 1])


@leaf
def write(table: Floats, node: int, interval: Interval) -> None:
    table[node, 0], table[node, 1] = interval


@leaf
def range_of(nodes: Table, ranges: Floats, node: int) -> Interval:
    """Return the range of an operation, from those of its operands."""
    entry = nodes[node]
    operation, a, b = entry["operation"], read(ranges, entry["left"]), read(ranges, entry["right"])
    if a.lo != a.lo or b.lo != b.lo:
        return UNDEFINED
    if operation == MULTIPLY:
        return square(a) if entry["left"] == entry["right"] else times(a, b)
    if operation in (ADD, SUBTRACT):
        return plus(a, b) if operation == ADD else minus(a, b)
    if operation == MIN:
        return Interval(min(a.lo, b.lo), min(a.hi, b.hi))
    if operation == MAX:
        return Interval(max(a.lo, b.lo), max(a.hi, b.hi))
    return point(entry["number"]) if operation == NUMBER else jet(operation, a).value


@leaf
def evaluate(graph: Graph, ranges: Floats) -> None:
    """Fill in the range of every node, from those of the variables."""
    write(ranges, 0, point(1.0))
    for node in range(1 + len(graph.variables), len(graph.nodes)):
        write(ranges, node, range_of(graph.nodes, ranges, node))


@leaf
def evaluate_at(graph: Graph, values: Floats, errors: Floats, origin: Floats, ranges: Floats) -> None:
    """Evaluate as `evaluate` does, for variables that lie within `errors` of `values`, and are measured
    from `origin`.
    """
    for v in range(len(graph.variables)):
        value = around(values[v], errors[v])
        write(ranges, 1 + v, minus(value, point(origin[v])) if origin[v] != 0 else value)
    evaluate(graph, ranges)


@leaf
def winner(nodes: Table, ranges: Floats, node: int) -> int:
    """Return the operand that a MIN or MAX equals throughout, or -1 where it may be either."""
    entry = nodes[node]
    difference = read(ranges, nodes[entry["distance"]]["left"])
    if difference.lo < 0 < difference.hi:
        return -1
    return int(entry["left"] if (difference.hi > 0) == (entry["operation"] == MAX) else entry["right"])


@leaf
def differentiate(graph: Graph, ranges: Floats, v: int, slopes: Floats) -> None:
    """Fill in the range of each node's derivative by variable v. The `ranges` are evaluated, and all defined."""
    for node in range(len(graph.nodes)):
        entry = graph.nodes[node]
        operation, left, right = entry["operation"], entry["left"], entry["right"]
        if not graph.uses[node, v]:
            slope = ZERO
        elif operation == GIVEN:
            slope = point(1.0)
        elif operation == MULTIPLY:
            slope = plus(times(read(slopes, left), read(ranges, right)), times(read(ranges, left), read(slopes, right)))
        elif operation == ADD:
            slope = plus(read(slopes, left), read(slopes, right))
        elif operation == SUBTRACT:
            slope = minus(read(slopes, left), read(slopes, right))
        elif operation in (MIN, MAX):
            chosen = winner(graph.nodes, ranges, node)
            slope = read(slopes, chosen) if chosen >= 0 else hull(read(slopes, left), read(slopes, right))
        else:
            slope = times(jet(operation, read(ranges, left)).slope, read(slopes, left))
        write(slopes, node, slope)


@kernel
def values_of(graph: Graph, picks: Ints, rows: Floats, origin: Floats) -> Floats:
    """Return the picked nodes at each row of variables, to within rounding; NaN where one is not defined."""
    values, ranges, exact = np.empty((len(rows), len(picks))), np.empty((len(graph.nodes), 2)), np.zeros(len(origin))
    for row in range(len(rows)):
        evaluate_at(graph, rows[row], exact, origin, ranges)
        for j in range(len(picks)):
            values[row, j] = 0.5 * ranges[picks[j], 0] + 0.5 * ranges[picks[j], 1]
    return values


@kernel
def first_undefined(graph: Graph, values: Floats, errors: Floats) -> int:
    """Return the first node that may be outside its domain, or -1.

    A variable that is NaN is not known, and not to blame.
    """
    ranges = np.empty((len(graph.nodes), 2))
    evaluate_at(graph, values, errors, np.zeros(len(errors)), ranges)
    for node in range(1 + len(graph.variables), len(graph.nodes)):
        blamed = ranges[node, 0] != ranges[node, 0]
        for v in range(len(errors) if blamed else 0):
            blamed &= values[v] == values[v] or not graph.uses[node, v]
        if blamed:
            return node
    return -1
