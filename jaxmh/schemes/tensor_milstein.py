"""The proposal of `adjusted_milstein` for a diagonal or full D. `d_l` is the derivative on axis l.

    b = div D / 2 + D grad ln rho           v = sqrt(2 D dt) z
    A = sum_l v_l (d_l D) D^-1 / 4          w = (I - A)^-1 v          y = x + b dt + w
    C[:, l] = (d_l D) D^-1 w / 4            v = (I + C)^-1 w
    det dw/dv = det(I + C) / det(I - A)

A draw, or a reverse, for which either determinant is not positive is rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support import tensors
from jaxmh.model import Point
from jaxmh.schemes.proposal import UNREACHABLE, Medium, Proposal, Proposed, Site


class Coefficients(NamedTuple):
    k: Float[Array, "dim ... dim"]  # `(d_l D) D^-1 / 4`, with l last. A diagonal one is a vector.
    b_dt: Point


class _Inverse(NamedTuple):
    z: Point
    jacobian: Array
    is_valid: Array


class TensorMilstein(Proposal):
    order = 1.0
    anisotropies = ("diagonal", "full")
    _ignores_jumps = True

    def prepare(self, medium: Medium, x: Point) -> Coefficients:
        tensor, slopes = medium.diffusivity(x), jax.jacfwd(medium.diffusivity)(x)
        if tensor.ndim == 1:
            k = slopes / (4 * tensor[:, None])
        else:
            unit = jnp.max(tensors.diagonal(tensor))  # In SI units the determinant would underflow.
            inverse = tensors.inverse_and_determinant(tensor / unit)[0]
            k = tensors.contract(slopes, inverse, axis=1).swapaxes(1, 2) / unit / 4
        b = medium.drift(x) - medium.divergence(x) / 2
        return Coefficients(k, b * medium.dt)

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        v = tensors.times(site.scale, z)
        return site.prepared.b_dt + tensors.times(_invert_one_minus_a(site, v)[0], v)

    def sample(self, medium: Medium, site: Site, z: Point, u: Array) -> Proposed:
        move = super().sample(medium, site, z, u)
        return move._replace(exists=_inverse_map(site, move.displacement).is_valid)

    def invert(self, medium: Medium, site: Site, displacement: Point) -> Point:
        z, _, is_valid = _inverse_map(site, displacement)
        return jnp.where(is_valid, z, UNREACHABLE)

    def stretch(self, medium: Medium, site: Site, displacement: Point) -> Array:
        _, jacobian, is_valid = _inverse_map(site, displacement)
        is_first = np.arange(len(displacement)) == 0
        return tensors.diagonal(site.scale) * jnp.where(is_first & is_valid[None], jacobian, 1)

    def log_q(self, medium: Medium, site: Site, move: Proposed) -> Array:
        """The map from v to w is one to one, so a draw that is rejected has a density too."""
        z, jacobian, _ = _inverse_map(site, move.displacement)
        log_scale = jnp.log(tensors.diagonal(site.scale))
        return -jnp.sum(z * z / 2 + log_scale) - jnp.log(jnp.abs(jacobian))


def _invert_one_minus_a(site: Site, v: Point) -> tuple[Array, Array]:
    """`(I - A)^-1`, as a vector if it is diagonal, and `det(I - A)`."""
    a = tensors.contract(site.prepared.k, v, axis=-1)
    if a.ndim == 1:
        return 1 / (1 - a), jnp.prod(1 - a)
    return tensors.inverse_and_determinant(-a + np.eye(len(v), dtype=v.dtype))


def _inverse_map(site: Site, displacement: Point) -> _Inverse:
    """The z of a displacement, `det dw/dv`, and whether both determinants are positive."""
    k, w = site.prepared.k, displacement - site.prepared.b_dt
    c = k * w[:, None] if k.ndim == 2 else tensors.contract(k, w, axis=1)
    inverse, det_c = tensors.inverse_and_determinant(c + np.eye(len(w), dtype=w.dtype))
    v = tensors.times(inverse, w)
    det_a = _invert_one_minus_a(site, v)[1]
    return _Inverse(tensors.solve(site.scale, v), det_c / det_a, (det_c > 0) & (det_a > 0))
