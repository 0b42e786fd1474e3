"""A graph of scalar operations, which folds constants, shares repeats and takes its own adjoint.

A scalar is a `Node`, or a float if it is known. Truth values are 0.0 and 1.0. Both kinds have
Python's arithmetic, so numpy's arrays of objects give broadcasting and products.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Scalar: TypeAlias = "Node | float"


class Node:
    """The result of `op` on `args`. Its `number` is higher than theirs."""

    __slots__ = ("args", "graph", "number", "op")

    def __init__(self, graph: "Graph", op: str, args: tuple[Any, ...]) -> None:
        self.graph, self.op, self.args, self.number = graph, op, args, len(graph.nodes)

    def __add__(self, other: Scalar) -> Scalar:
        if not isinstance(other, Node):
            return self if other == 0 else self.graph.node("add", self, other)
        first, second = (self, other) if self.number < other.number else (other, self)
        return self.graph.node("add", first, second)

    def __mul__(self, other: Scalar) -> Scalar:
        if isinstance(other, Node):
            first, second = (self, other) if self.number < other.number else (other, self)
            return self.graph.node("mul", first, second)
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self.graph.node("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Scalar) -> Scalar:
        if other is self:
            return 0.0
        return self if other == 0 else self.graph.node("sub", self, other)

    def __rsub__(self, other: float) -> Scalar:
        return -self if other == 0 else self.graph.node("sub", other, self)

    def __neg__(self) -> Scalar:
        return self.args[0] if self.op == "neg" else self.graph.node("neg", self)


class Graph:
    """The nodes, each of which is made only once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, *key: Any) -> Node:
        """The node for an operation's name and its arguments."""
        found = self.nodes.get(key)
        if found is None:
            found = self.nodes[key] = Node(self, key[0], key[1:])
        return found

    def inputs(self, count: int) -> list[Node]:
        """So many new unknowns."""
        return [self.node("input", len(self.nodes)) for _ in range(count)]


class Function(NamedTuple):
    """An operation's `code` in C, its `value` for known arguments, and its `adjoint`.

    That maps the result's cotangent, the result and the arguments to the arguments' cotangents.
    """

    code: str
    value: Callable[..., Any]
    adjoint: Callable[..., Sequence[Scalar]] | None = None


def apply(op: str, *args: Any) -> Scalar:
    """The operation `op` of `FUNCTIONS` on scalars."""
    for each in args:
        if isinstance(each, Node):
            return each.graph.node(op, *args)
    with np.errstate(all="ignore"):
        return float(FUNCTIONS[op].value(*map(np.float64, args)))


def divide(a: Scalar, b: Scalar) -> Scalar:
    """The quotient, which is zero if `a` is known to be."""
    if isinstance(b, Node):
        return 0.0 if a == 0 else apply("div", a, b)
    return a * (1 / b) if abs(math.frexp(b)[0]) == 0.5 else apply("div", a, b)


def where(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """`a` if `condition` holds, else `b`."""
    if not isinstance(condition, Node):
        return a if condition else b
    return a if a == b else apply("where", condition, a, b)


def stop(x: Scalar) -> Scalar:
    """The value of `x`, with no derivative."""
    return apply("stop", x) if isinstance(x, Node) and x.op not in _FLAT else x


def power(x: Scalar, exponent: Scalar) -> Scalar:
    """`x` to a power, by products if that is a small whole number or a half."""
    if isinstance(exponent, Node) or exponent not in (0.5, -0.5, *range(-4, 9)):
        return apply("pow", x, exponent)
    if exponent < 0:
        return divide(1.0, power(x, -exponent))
    return apply("sqrt", x) if exponent == 0.5 else math.prod([x] * int(exponent), start=1.0)


def total(terms: Iterable[Scalar]) -> Scalar:
    """The sum, in up to four strands, which a processor adds side by side."""
    terms = [term for term in terms if term != 0]
    strands = 1 if len(terms) < 4 else 2 if len(terms) < 10 else 4
    a, b, c, d = (sum(terms[i::strands], 0.0) if i < strands else 0.0 for i in range(4))
    return (a + b) + (c + d)


def sign(x: Scalar) -> Scalar:
    """-1, 0 or 1."""
    return apply("lt", 0.0, x) - apply("lt", x, 0.0)


def _power_adjoint(g: Scalar, r: Scalar, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    by_base = where(apply("eq", b, 0.0), 0.0, g * b * power(a, b - 1.0))
    return by_base, where(apply("eq", a, 0.0), 0.0, g * r * apply("log", a))


def _angle_adjoint(g: Scalar, r: Scalar, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    share = divide(g, a * a + b * b)
    return share * b, -share * a


def _smooth(name: str, value: Callable[..., Any], slope: Callable[..., Scalar]) -> Function:
    """A function of C's library, with its `slope` given its result and argument."""
    return Function(f"v_{name}({{}})", value, lambda g, r, x: (g * slope(r, x),))


FUNCTIONS = {
    "add": Function("{} + {}", np.add, lambda g, r, a, b: (g, g)),
    "sub": Function("{} - {}", np.subtract, lambda g, r, a, b: (g, -g)),
    "mul": Function("{} * {}", np.multiply, lambda g, r, a, b: (g * b, g * a)),
    "neg": Function("-{}", np.negative, lambda g, r, a: (-g,)),
    "div": Function("{} / {}", np.divide, lambda g, r, a, b: (h := g * divide(1.0, b), -(h * r))),
    "where": Function(
        "choose({}, {}, {})",
        np.where,
        lambda g, r, c, a, b: (0.0, where(c, g, 0.0), where(c, 0.0, g)),
    ),
    "pow": Function("v_pow({}, {})", np.power, _power_adjoint),
    "atan2": Function("v_atan2({}, {})", np.arctan2, _angle_adjoint),
    "same": Function("{}", lambda x, label: x, lambda g, r, x, label: (g, 0.0)),
    "single": Function("v_single({})", np.float32, lambda g, r, x: (g,)),
    "abs": _smooth("fabs", np.abs, lambda r, x: sign(x)),
    "sqrt": _smooth("sqrt", np.sqrt, lambda r, x: 0.5 * divide(1.0, r)),
    "exp": _smooth("exp", np.exp, lambda r, x: r),
    "expm1": _smooth("expm1", np.expm1, lambda r, x: r + 1.0),
    "log": _smooth("log", np.log, lambda r, x: divide(1.0, x)),
    "log1p": _smooth("log1p", np.log1p, lambda r, x: divide(1.0, x + 1.0)),
    "sin": _smooth("sin", np.sin, lambda r, x: apply("cos", x)),
    "cos": _smooth("cos", np.cos, lambda r, x: -apply("sin", x)),
    "tan": _smooth("tan", np.tan, lambda r, x: 1.0 + r * r),
    "asin": _smooth("asin", np.arcsin, lambda r, x: power(1.0 - x * x, -0.5)),
    "acos": _smooth("acos", np.arccos, lambda r, x: -power(1.0 - x * x, -0.5)),
    "atan": _smooth("atan", np.arctan, lambda r, x: divide(1.0, 1.0 + x * x)),
    "sinh": _smooth("sinh", np.sinh, lambda r, x: apply("cosh", x)),
    "cosh": _smooth("cosh", np.cosh, lambda r, x: apply("sinh", x)),
    "tanh": _smooth("tanh", np.tanh, lambda r, x: 1.0 - r * r),
    "asinh": _smooth("asinh", np.arcsinh, lambda r, x: power(1.0 + x * x, -0.5)),
    "erf": _smooth("erf", math.erf, lambda r, x: 2 / math.pi**0.5 * apply("exp", -(x * x))),
    "sigmoid": _smooth("sigmoid", lambda x: 1 / (1 + np.exp(-x)), lambda r, x: r * (1.0 - r)),
    "stop": Function("{}", float),
    "lt": Function("truth({} < {})", np.less),
    "le": Function("truth({} <= {})", np.less_equal),
    "eq": Function("truth({} == {})", np.equal),
    "floor": Function("v_floor({})", np.floor),
    "trunc": Function("v_trunc({})", np.trunc),
    "round": Function("v_rint({})", np.rint),
}
_FLAT = {name for name, each in FUNCTIONS.items() if each.adjoint is None} | {"call", "item"}
"""The operations without a derivative. A "call" runs a routine in C; an "item" is one result."""


def needed(outputs: Iterable[Scalar]) -> list[Node]:
    """The nodes on which `outputs` depend, each after its arguments."""
    waiting = [x for x in outputs if isinstance(x, Node)]
    seen = set(waiting)
    while waiting:
        for x in waiting.pop().args:
            if isinstance(x, Node) and x not in seen:
                seen.add(x)
                waiting.append(x)
    return sorted(seen, key=lambda node: node.number)


def adjoint(
    outputs: Sequence[Scalar], cotangents: Sequence[Scalar], inputs: Sequence[Node]
) -> list[Scalar]:
    """The derivative of the sum of `outputs` times `cotangents`, for each of `inputs`."""
    active, order = set(inputs), []
    for node in needed(outputs):
        if node.op not in _FLAT and not active.isdisjoint(node.args):
            active.add(node)
            order.append(node)
    sums: dict[Any, Scalar] = {}
    for output, cotangent in zip(outputs, cotangents, strict=True):
        sums[output] = sums.get(output, 0.0) + cotangent
    for node in reversed(order):
        if (cotangent := sums.get(node, 0.0)) != 0:
            parts = FUNCTIONS[node.op].adjoint(cotangent, node, *node.args)  # type: ignore[misc]
            for x, part in zip(node.args, parts, strict=True):
                if x in active:
                    sums[x] = sums.get(x, 0.0) + part
    return [sums.get(x, 0.0) for x in inputs]


_REBUILD: dict[str, Callable[..., Scalar]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "div": divide,
    "where": where,
    "stop": lambda a: a,
    "same": lambda a, label: a,
}


def values_only(outputs: Sequence[Scalar]) -> dict[Any, Scalar]:
    """The twin of each needed node in a new graph without stops, where much more folds away."""
    graph, twins = Graph(), {}  # type: ignore[var-annotated]
    for node in needed(outputs):
        args = [twins[x] if isinstance(x, Node) else x for x in node.args]
        if node.op in _REBUILD:
            twins[node] = _REBUILD[node.op](*args)
        elif node.op in FUNCTIONS:
            twins[node] = apply(node.op, *args)
        else:
            twins[node] = graph.node(node.op, *args)
    return twins
