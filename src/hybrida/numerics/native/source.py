"""Writing a loop in C, in a form that compiles in linear time and quickly.

The step is cut into short functions, which meet in a scratch array w. In a large step, the long
sums of products are data for one routine of `runtime.h`, and cost the compiler almost nothing.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

from hybrida.numerics.native.scalars import FUNCTIONS, Node, Scalar, needed, values_only

_PIECE = 400
"""The operations in one function."""
_LARGE, _LONG = 4000, 5
"""The operations of a step that counts as large, and the terms of a sum that counts as long."""

Products = tuple[list[tuple[Scalar, Scalar]], list[tuple[Scalar, Scalar]]]
"""The pairs of factors that a sum adds, and those that it subtracts."""


class Step(NamedTuple):
    """One row of a loop, in scalars. Each of the inner lists is one tensor.

    Attributes:
        carry, rows, fixed: The unknowns that are handed on, differ by row, or do neither.
        following, outputs, terms: The next carry, each row's results, and what is summed over rows.
    """

    carry: list[Node]
    rows: list[list[Node]]
    fixed: list[list[Node]]
    following: list[Scalar]
    outputs: list[list[Scalar]]
    terms: list[list[Scalar]]


def write(step: Step, width: int) -> str:
    """The C function `loop(lanes, rows, p, s, w)`, and the doubles of `work` that w must hold.

    Tensor i starts at p[i], and has the strides s[2 i] between lanes and s[2 i + 1] between rows.
    They come in the order of `Step`, and a null pointer skips one. It runs `width` lanes at a time.
    """
    inputs, results = [step.carry, *step.rows, *step.fixed], [step.following, *step.outputs]
    wanted = list(chain(*results, *step.terms))
    twins = values_only(wanted)
    parts: list[Sequence[Scalar]] = [*inputs, *results, *step.terms]
    starts = [0, *accumulate(len(part) for part in parts)]
    rows, n, end = range(1, 1 + len(step.rows)), len(inputs), len(inputs) + len(results)
    body = _Body(
        {twins[x]: i for i, x in enumerate(chain(*inputs)) if x in twins},
        [(twins.get(x, x), starts[n] + i) for i, x in enumerate(wanted)],
        range(starts[end], starts[-1]),
    )

    def move(verb: str, i: int, row: str = "0") -> str:
        tensor = f"p[{i}] + lane * s[{2 * i}] + {row} * s[{2 * i + 1}], s[{2 * i}], lanes - lane"
        return f"if (p[{i}]) {verb}(w + {starts[i]}, {starts[i + 1] - starts[i]}, {tensor});"

    lines = [
        f"#define WIDTH {width}",
        *["#define EIGH"] * any("eigh(" in each for each in body.definitions),
        Path(__file__).with_name("runtime.h").read_text(),
        *body.definitions,
        f"const int64_t work = {body.size * width};",
        "void loop(int64_t lanes, int64_t rows, double **p, int64_t *s, V *restrict w) {",
        *(f"w[{i}] = {_literal(x)};" for x, i in body.places.items() if not isinstance(x, Node)),
        "for (int64_t lane = 0; lane < lanes; lane += WIDTH) {",
        *(move("load", i) for i in range(n) if i not in rows),
        f"memset(w + {starts[end]}, 0, {starts[-1] - starts[end]} * sizeof(V));",
        "for (int64_t row = 0; row < rows; row++) {",
        *(move("load", i, "row") for i in rows),
        *body.calls,
        *(move("store", i, "row") for i in range(n + 1, end)),
        f"memcpy(w, w + {starts[n]}, {len(step.carry)} * sizeof(V));",
        "}",
        move("store", n),
        *(move("add", i) for i in range(end, len(starts) - 1)),
        "}}\n",
    ]
    return "\n".join(lines)


class _Body:
    """The `definitions` and `calls` that put each scalar of `stores` in its place in w.

    Args:
        places: Those of the inputs.
        summed: The places that are added to. They are the last that the caller uses.
    """

    def __init__(
        self, places: dict[Any, int], stores: Sequence[tuple[Scalar, int]], summed: range
    ) -> None:
        self.places, self.summed, self.size = places, summed, summed.stop
        self.definitions: list[str] = []
        self.calls: list[str] = []
        self.targets: dict[Any, list[int]] = {}
        self.free: list[int] = []
        for x, place in stores:
            if x != 0 or place not in summed:
                self.targets.setdefault(x, []).append(place)
        operands, self.sums = _long_sums(list(self.targets))
        blocks = _blocks(operands, self.sums)
        self.last_use = {x: i for i, part in enumerate(blocks) for n in part for x in operands[n]}
        waiting = [x for x in self.targets if x not in operands]
        for number, block in enumerate(blocks):
            if block[0] in self.sums:
                waiting += self._table(block)
            else:
                self._function(block, number, waiting)
                waiting = []
            for x in dict.fromkeys(x for node in block for x in operands[node]):
                done = x in operands and self.last_use[x] == number and x not in self.targets
                if done and x in self.places and x.op != "call":
                    self.free.append(self.places[x])
        self._function([], len(blocks), waiting)

    def _place(self, x: Any) -> int:
        """The place of `x`. Those of finished values are used again, to spare the cache."""
        if x not in self.places:
            reuses = self.free and isinstance(x, Node)
            self.places[x] = self.free.pop() if reuses else self.size
            self.size += not reuses
        return self.places[x]

    def _function(self, nodes: list[Node], number: int, waiting: list[Any]) -> None:
        """Compute `nodes`, after storing the values that are `waiting`."""
        own: set[Node] = set()

        def name(x: Any) -> str:
            if not isinstance(x, Node):
                return _literal(x)
            return f"v{x.number}" if x in own else f"w[{self.places[x]}]"

        def stored(x: Any) -> list[str]:
            targets = self.targets.get(x, ())
            return [f"w[{i}] {'+' * (i in self.summed)}= {name(x)};" for i in targets]

        early = [line for x in waiting for line in stored(x)]
        bodies = [early[i : i + _PIECE] for i in range(0, len(early), _PIECE)] or [[]]
        lines = bodies[-1]
        for node in nodes:
            if node.op == "call":
                routine, k, count, *args = node.args
                lines += [f"w[{self.size + i}] = {name(x)};" for i, x in enumerate(args)]
                self.places[node] = self.size + len(args)
                lines.append(f"{routine}({k}, w + {self.size}, w + {self.places[node]});")
                self.size = self.places[node] + count
                continue
            if node.op == "item":
                code = f"w[{self.places[node.args[0]] + node.args[1]}]"
            else:
                code = FUNCTIONS[node.op].code.format(*map(name, node.args))
            own.add(node)
            lines += [f"V v{node.number} = {code};", *stored(node)]
            if self.last_use.get(node, number) > number:
                lines.append(f"w[{self._place(node)}] = v{node.number};")
        for lines in filter(None, bodies):
            label = f"f{len(self.calls)}"
            self.definitions.append(
                "\n".join([f"APART void {label}(V *restrict w) {{", *lines, "}"])
            )
            self.calls.append(f"{label}(w);")

    def _table(self, nodes: list[Node]) -> list[Node]:
        """Compute the long sums `nodes`. Gives those that have yet to be stored."""
        table, waiting = [], []
        for node in nodes:
            (plus, minus), targets = self.sums[node], self.targets.get(node, [])
            first = []
            if len(targets) == 1 and node not in self.last_use:
                place = targets[0]
                first = [place, self._place(1.0)] * (place in self.summed)
            else:
                place = self._place(node)
                waiting += [node] * bool(targets)
            factors = [self._place(x) for pair in (*plus, *minus) for x in pair]
            table += [place, len(plus) + bool(first), len(minus), *first, *factors]
        label = f"t{len(self.calls)}"
        self.definitions.append(f"static const uint32_t {label}[] = {{{str(table)[1:-1]}}};")
        self.calls.append(f"sums(w, {label}, {len(nodes)});")
        return waiting


def _long_sums(outputs: list[Scalar]) -> tuple[dict[Node, Sequence[Any]], dict[Node, Products]]:
    """The operands of each node that is left to compute, in order; and the long sums among them."""
    nodes = [node for node in needed(outputs) if node.op != "input"]
    uses = Counter(chain(outputs, *(node.args for node in nodes)))
    sums: dict[Node, Products] = {}
    inside: set[Node] = set()
    for root in reversed(nodes) if len(nodes) > _LARGE else ():
        if root in inside or root.op not in ("add", "sub"):
            continue
        products: Products = [], []
        waiting, taken = [(root, False)], []  # type: list[tuple[Any, bool]], list[Node]
        while waiting:
            x, minus = waiting.pop()
            op = x.op if isinstance(x, Node) and (x is root or uses[x] == 1) else None
            if op in ("add", "sub"):
                waiting += [(x.args[0], minus), (x.args[1], minus != (op == "sub"))]
            else:
                products[minus].append(x.args if op == "mul" else (x, 1.0))
            taken += [x] * (op in ("add", "sub", "mul") and x is not root)
        if len(products[0]) + len(products[1]) >= _LONG:
            sums[root] = products
            inside.update(taken)
    return {
        node: list(chain(*chain(*sums[node]))) if node in sums else node.args
        for node in nodes
        if node not in inside
    }, sums


def _blocks(operands: dict[Node, Sequence[Any]], sums: dict[Node, Products]) -> list[list[Node]]:
    """The nodes in an order that brings independent long sums together, cut into blocks."""
    levels: dict[Any, int] = {}  # odd for a sum
    for node, args in operands.items():
        latest = max(levels.get(x, 0) for x in args)
        levels[node] = latest + latest % 2 + (node in sums)
    blocks = []
    for level, group in groupby(sorted(operands, key=levels.__getitem__), levels.__getitem__):
        nodes = list(group)
        size = len(nodes) if level % 2 else _PIECE
        blocks += [nodes[i : i + size] for i in range(0, len(nodes), size)]
    return blocks


def _literal(x: float) -> str:
    names = {math.inf: "INFINITY", -math.inf: "-INFINITY"}
    return f"K({'NAN' if math.isnan(x) else names.get(x, repr(float(x)))})"
