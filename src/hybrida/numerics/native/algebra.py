"""Products, factorisations and solves of small matrices of scalars, in LAPACK's conventions."""

import numpy as np

from hybrida.numerics.native.scalars import Node, Scalar, apply, divide, total, where

Array = np.ndarray


def filled(shape: tuple[int, ...], value: Scalar = 0.0) -> Array:
    """An array of scalars that all equal `value`."""
    array = np.empty(shape, object)
    array.fill(value)
    return array


def product(a: Array, b: Array) -> Array:
    """The product of (j, k) and (k, l)."""
    result, columns = filled((len(a), b.shape[1])), b.T.tolist()
    for i, row in enumerate(a.tolist()):
        for j, column in enumerate(columns):
            result[i, j] = total(x * y for x, y in zip(row, column, strict=True))
    return result


def _times(array: Array, factor: Scalar) -> Array:
    return array * filled((1,), factor)


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor, and a flag that is not zero if `matrix` is not positive."""
    matrix = (matrix + matrix.T) * 0.5  # for the derivative, which torch makes symmetric
    factor = filled(matrix.shape)
    positive: Scalar = 1.0
    for j in range(len(matrix)):
        column = matrix[j:, j] - product(factor[j:, :j], factor[j, :j, None])[:, 0]
        positive = positive * apply("lt", 0.0, column[0])
        root = apply("sqrt", column[0])
        factor[j, j], factor[j + 1 :, j] = root, _times(column[1:], divide(1.0, root))
    return factor, filled((), 1.0 - positive)


def substitute(triangle: Array, right: Array, upper: bool, unit: bool = False) -> Array:
    """The inverse of `triangle` (k, k) times `right` (k, l)."""
    if upper:
        return substitute(triangle[::-1, ::-1], right[::-1], False, unit)[::-1]
    result = filled(right.shape)
    for i in range(len(right)):
        row = right[i] - product(triangle[i : i + 1, :i], result[:i])[0]
        result[i] = row if unit else _times(row, divide(1.0, triangle[i, i]))
    return result


def solve(matrix: Array, right: Array) -> Array:
    """The inverse of `matrix` (k, k) times `right` (k, l), by elimination with pivoting."""
    k, rows = len(matrix), np.concatenate([matrix, right], 1)
    for j in range(k):
        for i in range(j + 1, k):
            swap = apply("lt", apply("abs", rows[j, j]), apply("abs", rows[i, j]))
            for c in range(j, rows.shape[1]):
                a, b = rows[j, c], rows[i, c]
                rows[j, c], rows[i, c] = where(swap, b, a), where(swap, a, b)
        shares = _times(rows[j + 1 :, j], divide(1.0, rows[j, j]))
        rows[j + 1 :, j:] -= shares[:, None] * rows[j, j:]
    return substitute(rows[:, :k], rows[:, k:], upper=True)


def qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced Q and R, by Householder's reflections."""
    work, reflections = matrix.copy(), []
    rank = min(matrix.shape)

    def reflect(block: Array, vector: Array, weight: Scalar) -> None:
        block -= vector[:, None] * _times(product(vector[None], block), weight)

    for j in range(rank):
        head, vector = work[j, j], work[j:, j].copy()
        below = total(vector[1:] * vector[1:])
        idle = apply("eq", below, 0.0)
        length = apply("sqrt", where(idle, 1.0, head * head + below))
        pivot = where(apply("lt", head, 0.0), length, -length)
        vector = _times(vector, divide(1.0, where(idle, 1.0, head - pivot)))
        vector[0], weight = 1.0, where(idle, 0.0, divide(pivot - head, pivot))
        reflect(work[j:, j + 1 :], vector, weight)
        work[j, j], work[j + 1 :, j] = where(idle, head, pivot), 0.0
        reflections.append((vector, weight))
    q = np.eye(len(matrix), rank).astype(object)
    for j in reversed(range(rank)):
        reflect(q[j:, j:], *reflections[j])
    return q, work[:rank]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, without derivatives, from the lower triangle."""
    k = len(matrix)
    entries = np.where(np.tri(k, dtype=bool), matrix, matrix.T).ravel().tolist()
    nodes = [x for x in entries if isinstance(x, Node)]
    if not nodes:
        values, vectors = np.linalg.eigh(matrix.astype(float))
        return values.astype(object), vectors.astype(object)
    graph = nodes[0].graph
    call = graph.node("call", "eigh", k, k + k * k, *entries)
    items = np.array([graph.node("item", call, i) for i in range(k + k * k)], object)
    return items[:k], items[k:].reshape(k, k)


def exponential(matrix: Array) -> Array:
    """The matrix exponential, by Taylor's series and squarings. NaN past a norm of a million."""
    eye, halvings = np.eye(len(matrix)).astype(object), []
    norm = total(apply("abs", x) for x in matrix.flat)
    scale: Scalar = 1.0
    for i in range(21):
        halvings.append(apply("lt", 2.0 ** (i - 1), norm))
        scale = where(halvings[-1], 0.5 ** (i + 1), scale)
    matrix, result = _times(matrix, where(apply("lt", 2.0**20, norm), np.nan, scale)), eye
    for order in range(14, 0, -1):
        result = eye + product(matrix, result) * (1 / order)
    choose = np.frompyfunc(where, 3, 1)
    for halved in halvings:
        result = choose(filled((), halved), product(result, result), result)
    return result
