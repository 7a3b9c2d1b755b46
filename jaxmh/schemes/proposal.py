"""The interface of a scheme: how a standard normal becomes a move, and how to invert that."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.extremes import minimum
from jaxmh._support.pytrees import Pytree, all_finite
from jaxmh.domain import fold
from jaxmh.model import Field, Model, Point, diffusivity_at, divergence_at, drift_at, log_density_at

# The z of a move that no draw proposes. Its normal density is 0, but unlike an infinite z it leaves
# derivatives finite.
UNREACHABLE = 1e4


class Medium(NamedTuple):
    """A model with its parameters and the time step: all that a proposal may ask about."""

    model: Model
    params: Any
    dt: Array
    flows: tuple[Field, ...] = ()  # Velocities. Where one is NaN, as on land, the point is masked.

    def diffusivity(self, x: Point) -> Array:
        return diffusivity_at(self.model, x, self.params)

    def log_density(self, x: Point) -> Array:
        value = log_density_at(self.model, x, self.params)
        return jnp.where(self.is_land(x), -jnp.inf, value) if self.flows else value

    def is_land(self, x: Point) -> Array:
        """Whether a flow has no finite velocity here."""
        return ~all_finite([0.0, *(flow.at(x, self.params) for flow in self.flows)])

    def velocity(self, x: Point) -> Point:
        """The sum of the flows."""
        return sum((flow.at(x, self.params) for flow in self.flows), jnp.zeros_like(x))

    def divergence(self, x: Point) -> Point:
        """`div D`, which is `grad D` for a scalar D."""
        return divergence_at(self.model, x, self.params)

    def drift(self, x: Point) -> Point:
        """`div D + D grad ln rho`."""
        return drift_at(self.model, x, self.params)

    def fold(self, x: Point) -> tuple[Point, Any]:
        """The image of x in the domain, and -1 for each axis that a wall mirrored."""
        return fold(self.model.domain, x)


class Site(NamedTuple):
    """A point with what the model says there, so that a step evaluates the model once.

    Attributes:
        x: The point.
        scale: `sqrt(2 D dt)`. For a full tensor it is the lower Cholesky factor of `2 D dt`.
        log_density: `ln rho`, or `None` if rho is uniform.
        prepared: What the proposal's `prepare` returned.
    """

    x: Point
    scale: Array
    log_density: Array | None
    prepared: Any = None

    @property
    def is_open(self) -> Array:
        """Whether a path may move here: D is positive, and nothing is infinite or NaN."""
        return all_finite(self) & jnp.all(tensors.diagonal(self.scale) > 0)


class Touch(NamedTuple):
    """Whether the path touched an interface during a step, as `skew` decides for itself."""

    position: Point
    probability: Array
    happened: Array


class Proposed(NamedTuple):
    """One proposed move."""

    point: Point  # Before it is folded into the domain.
    displacement: Point
    exists: Any = True  # If not, the draw proposes nothing, and the step is a rejection.
    touches: tuple[Touch, ...] = ()
    choices: Any = None  # Discrete decisions on which the move's density depends, as in `skew`.


class Proposal(Pytree):
    """How a scheme proposes a move. Subclass it, and pass an instance to `jaxmh.metropolized`.

    Define `propose` and `invert`, and `prepare` if they need more than D and rho at a point. All
    three see one path. They are given a `medium`, which has `dt` and the functions of x
    `diffusivity`, `log_density`, `drift` and `divergence`. A site has `x`, `scale` (which is
    `sqrt(2 D dt)`, or its Cholesky factor), `log_density` and `prepared`.

    A subclass is a dataclass and a pytree: declare its own numbers as fields, as in `shift: float`.
    `stretch`, `log_q` and `reverse` are derived from `invert`, and are overridden only for speed.
    `acceptance`, `sample` and `site` are for schemes that depart from Metropolis-Hastings.

    Attributes:
        order: The weak order on a smooth model, which `jaxmh.extrapolate` uses.
        anisotropies: The kinds of D that the proposal can serve.
        symmetric: Whether the opposite move along any axis is as likely, as with no drift.
    """

    order: ClassVar[float] = 0.5
    anisotropies: ClassVar[tuple[str | None, ...]] = (None, "diagonal", "full")
    symmetric: ClassVar[bool] = False
    variance: ClassVar[float] = 2.0  # A site's `scale` is the square root of this times D dt.
    ideal_acceptance: ClassVar[float] = 1.0  # The share of accepted moves as dt falls to 0.
    has_density: ClassVar[bool] = True  # Whether `log_q` can be computed.
    # The quantities at whose jumps the scheme converges to another process, if it is run with no
    # test of acceptance.
    fails_at_jumps_of: ClassVar[tuple[str, ...]] = ()
    # Whether a move is normal where D is uniform, and takes no notice of a jump in its way.
    _ignores_jumps: ClassVar[bool] = False
    continuous: ClassVar[bool] = True  # Whether a move depends continuously on its start.

    def __init_subclass__(cls) -> None:
        for name, kind in vars(cls).get("__annotations__", {}).items():
            if hasattr(Proposal, name) and "ClassVar" not in str(kind):
                raise TypeError(
                    f"{cls.__name__}.{name} would hide Proposal.{name}. Rename the field."
                )
        super().__init_subclass__()

    def prepare(self, medium: Medium, x: Point) -> Any:
        """Whatever else is needed at a point, such as the drift. It becomes `site.prepared`."""
        return None

    def evaluated(self, medium: Medium, x: Point) -> Any:
        """All that a step reads of the model at a point, besides D and rho. Its jumps count."""
        return self.prepare(medium, x)

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        """The displacement that the standard normal `z` proposes. It must be one to one."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(medium, site, z).")

    def invert(self, medium: Medium, site: Site, displacement: Point) -> Point:
        """The `z` that proposes this displacement, or NaN if none does."""
        raise NotImplementedError(
            f"{type(self).__name__} must define invert(medium, site, displacement)."
        )

    def stretch(self, medium: Medium, site: Site, displacement: Point) -> Array:
        """The Jacobian `|det d displacement / d z|`, as a factor for each axis or one for all.

        The product of the factors over the axes is the Jacobian.
        """
        inverse = jax.jacfwd(lambda move: self.invert(medium, site, move))(displacement)
        if displacement.ndim == 0:
            return 1 / jnp.abs(inverse)
        return jnp.exp(-jnp.linalg.slogdet(inverse)[1] / len(displacement))

    def log_q(self, medium: Medium, site: Site, move: Proposed) -> Array:
        """`ln q(x, y) = -|z|^2 / 2 - ln Jacobian`, up to a constant."""
        z = self.invert(medium, site, move.displacement)
        return -jnp.sum(z * z / 2 + jnp.log(self.stretch(medium, site, move.displacement)))

    def reverse(
        self, medium: Medium, here: Site, there: Site, z: Point, displacement: Point, mirror: Any
    ) -> tuple[Point, Array]:
        """Describe the reverse move, from `there` back to `here`, for the Hastings ratio.

        `mirror` is -1 for each axis on which the move was reflected at a wall. The reverse move
        then reflects at that wall too.

        Returns:
            The z that proposes the reverse move, and the forward move's `stretch` divided by the
            reverse move's.
        """
        return way_back(self, medium, here, there, displacement, -mirror * displacement)

    def acceptance(self, ratio: Array) -> Array:
        """The probability of accepting, given `rho(y) q(y, x) / (rho(x) q(x, y))`."""
        return minimum(1, ratio)

    def sample(self, medium: Medium, site: Site, z: Point, u: Array) -> Proposed:
        """Draw a move from the normal `z`.

        The uniform `u` also decides acceptance, so only a scheme with no such test may use it.
        """
        displacement = self.propose(medium, site, z)
        if jnp.shape(displacement) != site.x.shape:
            raise ValueError(
                f"{type(self).__name__}.propose returned shape {jnp.shape(displacement)}, not that "
                f"of x, {site.x.shape}. With a full tensor, write site.scale @ z."
            )
        return Proposed(site.x + displacement, displacement)

    def site(self, medium: Medium, x: Point) -> Site:
        """Evaluate the model at a point of the domain."""
        scale = tensors.square_root(self.variance * medium.dt * medium.diffusivity(x))
        is_uniform = medium.model.log_density is None and not medium.flows
        return Site(
            x, scale, None if is_uniform else medium.log_density(x), self.prepare(medium, x)
        )


def way_back(
    proposal: Proposal, medium: Medium, here: Site, there: Site, forth: Point, back: Point
) -> tuple[Point, Array]:
    """The results of `Proposal.reverse`, given the displacements of both moves."""
    ratio = proposal.stretch(medium, here, forth) / proposal.stretch(medium, there, back)
    z_back = proposal.invert(medium, there, back)
    no_way = jnp.isnan(z_back)
    return jnp.where(no_way, UNREACHABLE, z_back), jnp.where(jnp.any(no_way), 1, ratio)


class RestrictedProposal(Proposal):
    """A proposal that holds only for some values of the parameters, as `skew` does."""

    def holds(self, medium: Medium) -> Array:
        """Whether it holds for these parameters, which may be traced."""
        raise NotImplementedError

    def check(self, medium: Medium) -> None:
        """Raise or warn about concrete parameters, with the cause."""
        raise NotImplementedError
