"""Writing a loop in C. The step is cut into short functions, so compiling takes linear time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hybrida.numerics.native.scalars import FUNCTIONS, Node, Scalar, needed, values_only
from hybrida.numerics.native.tape import LARGEST, Unsuited

_PIECE = 400
"""The operations in one function."""

_HEAD = """\
#include <math.h>
#include <stdint.h>
#include <string.h>
#define APART static __attribute__((noinline)) void
static inline double choose(double c, double a, double b) { return c != 0 ? a : b; }
static inline double sigmoid(double x) { return 1 / (1 + exp(-x)); }
"""

_EIGH = """\
/* Jacobi's rotations on a (k, k). The result is k rising values, then the vectors as columns. */
APART eigh(int k, double *a, double *values) {
  double *v = values + k;
  for (int i = 0; i < k * k; i++) v[i] = i % (k + 1) == 0;
  for (int sweep = 0, turned = 1; turned && sweep < 60; sweep++) {
    turned = 0;
    for (int p = 0; p < k; p++) for (int q = p + 1; q < k; q++) {
      double off = a[p * k + q], x = a[p * k + p], y = a[q * k + q];
      if (!(fabs(off) > 1e-17 * sqrt(fabs(x)) * sqrt(fabs(y)))) continue;
      double h = (y - x) / (2 * off), t = copysign(1, h) / (fabs(h) + sqrt(1 + h * h));
      double c = 1 / sqrt(1 + t * t), s = t * c;
      for (int i = 0; i < k; i++) {
        double e = a[i * k + p], f = a[i * k + q], g = v[i * k + p], j = v[i * k + q];
        a[i * k + p] = c * e - s * f, a[i * k + q] = s * e + c * f;
        v[i * k + p] = c * g - s * j, v[i * k + q] = s * g + c * j;
      }
      for (int i = 0; i < k; i++) a[p * k + i] = a[i * k + p], a[q * k + i] = a[i * k + q];
      a[p * k + p] = x - t * off, a[q * k + q] = y + t * off, a[p * k + q] = a[q * k + p] = 0;
      turned = 1;
    }
  }
  for (int i = 0; i < k; i++) values[i] = a[i * k + i];
  for (int p = 0; p < k; p++) for (int q = p + 1; q < k; q++) if (values[q] < values[p])
    for (int i = 0; i <= k; i++) {
      double kept = values[i * k + p];
      values[i * k + p] = values[i * k + q], values[i * k + q] = kept;
    }
}
"""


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


def write(step: Step) -> str:
    """The C function `loop(lanes, rows, p, s, w)`, and the size `work` of its scratch array w.

    Tensor i starts at p[i], and has the strides s[2 i] between lanes and s[2 i + 1] between rows.
    They come in the order of `Step`, and a null pointer skips an output.
    """
    inputs, results = [step.carry, *step.rows, *step.fixed], [step.following, *step.outputs]
    wanted = [x for part in (*results, *step.terms) for x in part]
    twins = values_only(wanted)
    starts = [0]
    for part in (*inputs, *results, *step.terms):
        starts.append(starts[-1] + len(part))
    places = {twins[x]: i for i, x in enumerate(x for part in inputs for x in part) if x in twins}
    first, first_sum = starts[len(inputs)], starts[len(inputs) + len(results)]
    stores = [(twins.get(x, x), first + i) for i, x in enumerate(wanted)]
    pieces, size = _pieces(stores, places, first_sum, starts[-1])

    def copy(i: int, row: str, out: bool = False) -> str:
        ends = f"w + {starts[i]}", f"p[{i}] + lane * s[{2 * i}] + {row} * s[{2 * i + 1}]"
        count = 8 * (starts[i + 1] - starts[i])
        return f"if (p[{i}]) memcpy({ends[out]}, {ends[not out]}, {count});"

    rows, n = range(1, 1 + len(step.rows)), len(inputs)
    lines = [
        _HEAD + _EIGH * any("eigh(" in piece for piece in pieces),
        *(f"APART f{i}(double *restrict w) {{\n{piece}}}" for i, piece in enumerate(pieces)),
        f"const int64_t work = {size};",
        "void loop(int64_t lanes, int64_t rows, double **p, int64_t *s, double *restrict w) {",
        "for (int64_t lane = 0; lane < lanes; lane++) {",
        *(copy(i, "0") for i in range(n) if i not in rows),
        f"memset(w + {first_sum}, 0, {8 * (starts[-1] - first_sum)});",
        "for (int64_t row = 0; row < rows; row++) {",
        *(copy(i, "row") for i in rows),
        *(f"f{i}(w);" for i in range(len(pieces))),
        *(copy(i, "row", out=True) for i in range(n + 1, n + len(results))),
        f"memcpy(w, w + {first}, {8 * len(step.carry)});",
        "}",
        copy(n, "0", out=True),
        *(
            f"for (int i = 0; i < {len(part)}; i++) p[{j}][lane * s[{2 * j}] + i] += "
            f"w[{starts[j]} + i];"
            for j, part in enumerate(step.terms, n + len(results))
        ),
        "}}\n",
    ]
    return "\n".join(lines)


def _pieces(
    stores: Sequence[tuple[Scalar, int]], places: dict[Any, int], first_sum: int, size: int
) -> tuple[list[str], int]:
    """The bodies that put each scalar of `stores` in its place in w, and the size of w."""
    nodes = [x for x in needed(x for x, _ in stores) if x.op != "input"]
    if len(nodes) > 8 * LARGEST:
        raise Unsuited("one row is too large")
    homes = {node: i // _PIECE for i, node in enumerate(nodes)}
    shared = {x for node in nodes for x in node.args if homes.get(x, -1) not in (-1, homes[node])}
    targets: dict[Any, list[int]] = {}
    for x, place in stores:
        if x != 0 or place < first_sum:
            targets.setdefault(x, []).append(place)

    def name(x: Any, piece: int) -> str:
        if not isinstance(x, Node):
            return _literal(x)
        return f"v{x.number}" if homes.get(x) == piece else f"w[{places[x]}]"

    def stored(x: Any, piece: int) -> list[str]:
        return [f"w[{i}] {'+' * (i >= first_sum)}= {name(x, piece)};" for i in targets.get(x, ())]

    bodies: list[list[str]] = [[] for _ in range(max(1, math.ceil(len(nodes) / _PIECE)))]
    bodies[0] = [line for x in targets if x not in homes for line in stored(x, 0)]
    for node in nodes:
        piece = homes[node]
        lines = bodies[piece]
        if node.op == "call":
            routine, k, count, *args = node.args
            lines += [f"w[{size + i}] = {name(x, piece)};" for i, x in enumerate(args)]
            places[node] = size + len(args)
            lines.append(f"{routine}({k}, w + {size}, w + {places[node]});")
            size = places[node] + count
            continue
        if node.op == "item":
            places[node] = places[node.args[0]] + node.args[1]
            code = f"w[{places[node]}]"
        else:
            code = FUNCTIONS[node.op].code.format(*(name(x, piece) for x in node.args))
        lines += [f"double v{node.number} = {code};", *stored(node, piece)]
        if node in shared and node not in places:
            places[node], size = size, size + 1
            lines.append(f"w[{places[node]}] = v{node.number};")
    return ["".join(line + "\n" for line in lines) for lines in bodies], size


def _literal(x: float) -> str:
    if math.isfinite(x):
        return f"({float(x)!r})"
    return "NAN" if math.isnan(x) else "INFINITY" if x > 0 else "(-INFINITY)"
