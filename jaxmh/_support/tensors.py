"""Linear algebra on D and its square root, each of which is a scalar, a diagonal or a matrix.

Small matrices are written out, so that paths vectorise instead of calling LAPACK one by one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_LARGEST_WRITTEN_OUT = 4


def square_root(tensor: Array) -> Array:
    """L with `L L^T = tensor`. It holds a NaN or a zero unless `tensor` is positive definite."""
    if tensor.ndim < 2:
        return jnp.sqrt(tensor)
    d = len(tensor)
    if d > _LARGEST_WRITTEN_OUT:
        return jnp.linalg.cholesky(tensor)
    low = [[jnp.zeros((), tensor.dtype)] * d for _ in range(d)]
    for i in range(d):
        for j in range(i + 1):
            rest = (tensor[i, j] + tensor[j, i]) / 2 - sum(low[i][k] * low[j][k] for k in range(j))
            low[i][j] = jnp.sqrt(rest) if i == j else rest / low[j][j]
    return jnp.array(low)


def diagonal(root: Array) -> Array:
    """The diagonal of a matrix. A scalar, or a vector that stands for a diagonal, is unchanged."""
    if root.ndim < 2:
        return root
    if len(root) > _LARGEST_WRITTEN_OUT:  # So many slices would be slow to compile.
        return lax.slice(root.ravel(), (0,), (root.size,), (len(root) + 1,))
    return jnp.stack([root[i, i] for i in range(len(root))])


def times(tensor: Array, vector: Array) -> Array:
    if tensor.ndim == 2 and len(tensor) > _LARGEST_WRITTEN_OUT:
        return contract(tensor, vector, axis=1)
    # Not a matrix product, which accelerators round to fewer bits by default.
    return tensor * vector if tensor.ndim < 2 else jnp.sum(tensor * vector[None, :], axis=1)


def contract(first: Array, second: Array, axis: int) -> Array:
    """The sum over an axis of `first` and the first axis of `second`, whose others come last."""
    if len(second) > _LARGEST_WRITTEN_OUT:
        return jnp.tensordot(first, second, (axis, 0), precision="highest")
    rows = (lax.index_in_dim(first, i, axis, keepdims=False) for i in range(len(second)))
    before, after = (None,) * (first.ndim - 1), (None,) * (second.ndim - 1)
    terms = [row[(..., *after)] * second[i][before] for i, row in enumerate(rows)]
    return sum(terms[1:], terms[0])


def solve(root: Array, vector: Array) -> Array:
    """The z for which `times(root, z) = vector`. A matrix `root` must be lower triangular."""
    if root.ndim < 2:
        return vector / root
    if len(root) > _LARGEST_WRITTEN_OUT:
        return solve_triangular(root, vector, lower=True)
    z: list[Array] = []
    for i in range(len(root)):
        z.append((vector[i] - sum(root[i, k] * z[k] for k in range(i))) / root[i, i])
    return jnp.stack(z)


def inverse_and_determinant(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the determinant of a square matrix, by cofactors if it is small.

    Scale the entries to order 1 first, or the determinant may underflow.
    """
    d = len(matrix)
    if d > 3:
        return jnp.linalg.inv(matrix), jnp.linalg.det(matrix)

    def minor(rows: list[int], columns: list[int]) -> Any:
        rest = [columns[:k] + columns[k + 1 :] for k in range(len(columns))]
        terms = [
            (-1) ** k * matrix[rows[0], column] * minor(rows[1:], rest[k])
            for k, column in enumerate(columns)
        ]
        return sum(terms[1:], terms[0]) if rows else jnp.ones((), matrix.dtype)

    others = [[k for k in range(d) if k != i] for i in range(d)]
    adjugate = [[(-1) ** (i + j) * minor(others[j], others[i]) for j in range(d)] for i in range(d)]
    determinant = minor(list(range(d)), list(range(d)))
    return jnp.array(adjugate) / determinant, determinant
