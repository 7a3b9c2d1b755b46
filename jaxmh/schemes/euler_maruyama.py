"""The Euler-Maruyama baseline."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxmh import _tensor
from jaxmh.model import Model, Point, drift_at
from jaxmh.schemes.adjusted import Adjusted
from jaxmh.schemes.base import Step
from jaxmh.schemes.explicit import Explicit
from jaxmh.schemes.state import Site


class EulerProposal(Adjusted):
    """`delta = a dt + sqrt(2 D dt) z`, with its density. A site's `extra` is `a dt`."""

    def _extra(self, x: Point, params: Any) -> Point:
        return drift_at(self.model, x, params) * self.dt

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        return here.extra + _tensor.times(here.root, z)

    def _invert(self, site: Site, delta: Point) -> tuple[Point, Array]:
        return super()._invert(site, delta - site.extra)


class EulerMaruyama(Explicit, EulerProposal):
    _name = "euler_maruyama"
    _gradients = Step._gradients


def euler_maruyama(model: Model, dt: ArrayLike) -> Step:
    """The explicit baseline, `y = x + a(x) dt + sqrt(2 D(x) dt) z`, with `a` from `drift`.

    Weak order 1 on a smooth model. It does not keep rho, and where D or rho jumps it converges
    to another process.
    """
    return EulerMaruyama(model, dt)
