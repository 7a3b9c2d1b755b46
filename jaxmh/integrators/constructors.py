"""The functions that build a step: one for each scheme, one for a user's own, one for a flow."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.pytrees import map_nodes, replace
from jaxmh.domain import reflects
from jaxmh.integrators.step import Step
from jaxmh.model import Field, Model, check_model
from jaxmh.schemes.adjusted_milstein import AdjustedMilstein
from jaxmh.schemes.barker import Barker
from jaxmh.schemes.bou_rabee import BouRabee
from jaxmh.schemes.euler_maruyama import EulerMaruyama
from jaxmh.schemes.labolle import LaBolle
from jaxmh.schemes.mala import Mala
from jaxmh.schemes.metropolis import Metropolis
from jaxmh.schemes.milstein import Milstein
from jaxmh.schemes.proposal import Proposal
from jaxmh.schemes.skew import Skew
from jaxmh.schemes.tensor_milstein import TensorMilstein
from jaxmh.step.across import AcrossSurface, honours_surfaces
from jaxmh.step.along_axes import AlongAxes, OnImage
from jaxmh.step.flow import WithFlow
from jaxmh.step.transition import Diffusion


def _build(
    name: str,
    proposal: Proposal,
    model: Model,
    dt: ArrayLike,
    *,
    adjusted: bool,
    has_user_proposal: bool = False,
) -> Step:
    check_model(model)
    if model.anisotropy not in proposal.anisotropies:
        raise ValueError(
            f"{name} does not allow anisotropy = {model.anisotropy!r}. Use jaxmh.metropolis, "
            "jaxmh.barker or jaxmh.mala."
        )
    if not adjusted and model.anisotropy == "full" and reflects(model.domain):
        raise ValueError(
            f"{name} cannot reflect a full tensor D at a wall: folded, it converges to another "
            "process. Use jaxmh.metropolis or jaxmh.mala."
        )
    if model.image is not None:
        if type(proposal) is not Metropolis or has_user_proposal:
            raise ValueError(f"{name} cannot honour an image. Use jaxmh.metropolis.")
        return Step(AlongAxes(OnImage(), model, checks.positive("dt", dt), True, name, False))
    kind = Diffusion if model.surface is None else AcrossSurface
    if model.surface is not None and not (adjusted and honours_surfaces(proposal)):
        raise ValueError(
            f"{name} cannot honour a surface. Use jaxmh.metropolis, jaxmh.mala or "
            "jaxmh.adjusted_milstein."
        )
    return Step(kind(proposal, model, checks.positive("dt", dt), adjusted, name, has_user_proposal))


def metropolized(proposal: Proposal, model: Model, dt: ArrayLike) -> Step:
    """A step from your own proposal, with the Metropolis-Hastings test that keeps rho exact.

    Walls, masks, ensembles and gradients work as for any scheme. Paths follow the diffusion as dt
    falls if the displacement has the covariance `2 D dt` to leading order, and a mean of order dt.
    Every step checks that the proposal's `invert` undoes its `propose`.

    Args:
        proposal: An instance of your subclass of `Proposal`.
        model: The model.
        dt: The time step.

    Returns:
        The step, to call or to pass to `simulate`.

    Example:
        >>> class Shifted(jaxmh.Proposal):
        ...     speed: float
        ...
        ...     def propose(self, medium, site, z):
        ...         return self.speed * medium.dt + site.scale * z
        ...
        ...     def invert(self, medium, site, displacement):
        ...         return (displacement - self.speed * medium.dt) / site.scale
        >>> step = jaxmh.metropolized(Shifted(0.5), jaxmh.Model(lambda x, p: 1 + x**2), dt=0.01)
        >>> step(jax.random.key(0), 0.0).shape
        ()
    """
    if not isinstance(proposal, Proposal):
        raise TypeError(
            f"proposal must be an instance of a subclass of jaxmh.Proposal, not {proposal!r}."
        )
    return _build(
        type(proposal).__name__, proposal, model, dt, adjusted=True, has_user_proposal=True
    )


def metropolis(model: Model, dt: ArrayLike) -> Step:
    """Tupper and Yang's scheme: rho is exact at any `dt`, and D and rho may jump.

    It proposes `y = x + sqrt(2 D(x) dt) z`, with no drift, and accepts with probability
    `min(1, rho(y) q(y, x) / (rho(x) q(x, y)))`. The drift comes from the rejections alone.
    Weak order 1/2. It needs no derivatives. On the model of an `Image` it moves along one axis at
    a time, and rejects nothing.

    Args:
        model: The model.
        dt: The time step.

    Returns:
        The step, to call or to pass to `simulate`.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)), dt=0.01)
        >>> step(jax.random.key(0), 0.0, None).shape
        ()
    """
    return _build("metropolis", Metropolis(), model, dt, adjusted=True)


def barker(model: Model, dt: ArrayLike) -> Step:
    """Barker's rule (Fathi and Stoltz, arXiv:1505.04905): rho is exact, with no derivatives.

    It proposes `y = x + sqrt(4 D(x) dt) z`, and accepts with probability `r / (1 + r)`, where `r`
    is the ratio of `metropolis`. So about half of the steps are accepted. On a smooth model its
    weak order is 1, but only at small `dt`. The acceptance is a smooth function of `r`, so the
    noise of the hybrid gradient does not grow as `dt` falls.

    The arguments and the result are those of `metropolis`.
    """
    return _build("barker", Barker(), model, dt, adjusted=True)


def adjusted_milstein(model: Model, dt: ArrayLike) -> Step:
    """Exact rho with weak order 1 (measured, not proved), for a smooth D in any dimension.

    With `k = grad D / (4 D)`, `b = grad D / 2 + D grad ln rho` and `v = sqrt(2 D dt) z`, it
    proposes `y = x + b dt + v / (1 - k.v)`, and applies the Metropolis-Hastings test. Rejections
    fall as `dt^1.5`. A tensor D has a proposal of the same kind. At a jump that no `Surface`
    declares it keeps rho, but has the order 1/2 of `metropolis`.

    The arguments and the result are those of `metropolis`.
    """
    check_model(model)
    proposal = TensorMilstein() if model.anisotropy else AdjustedMilstein()
    return _build("adjusted_milstein", proposal, model, dt, adjusted=True)


def mala(model: Model, dt: ArrayLike) -> Step:
    """Euler-Maruyama's step as a Metropolis proposal (Roberts and Tweedie): rho is exact.

    Weak order 1/2 where D varies. Where the drift overshoots, as far out in a steep trap, every
    proposal is rejected and the path sticks.

    The arguments and the result are those of `metropolis`.
    """
    return _build("mala", Mala(), model, dt, adjusted=True)


def bou_rabee(model: Model, dt: ArrayLike) -> Step:
    """The midpoint proposal (arXiv:1309.5037): rho is exact, with no derivative of D.

    With `v = sqrt(2 D(x) dt) z` it proposes `y = x + v + dt G(x + v / 2)`. Any G keeps rho: this
    one is `D grad ln rho`, and `metropolis` is the case G = 0. Weak order 1/2 where D varies.

    The arguments and the result are those of `metropolis`.
    """
    return _build("bou_rabee", BouRabee(), model, dt, adjusted=True)


def euler_maruyama(model: Model, dt: ArrayLike) -> Step:
    """The explicit baseline, `y = x + a(x) dt + sqrt(2 D(x) dt) z`, with `a` from `drift`.

    Weak order 1 on a smooth model. It does not keep rho, and where D or rho jumps it converges
    to another process.

    The arguments and the result are those of `metropolis`.
    """
    return _build("euler_maruyama", EulerMaruyama(), model, dt, adjusted=False)


def milstein(model: Model, dt: ArrayLike) -> Step:
    """The explicit baseline `y = x + a dt + sqrt(2 D dt) z + D' dt (z^2 - 1) / 2`, on each axis.

    Weak order 1 on a smooth model. In more dimensions it leaves out the terms that couple axes,
    which only the strong order needs. It does not keep rho, and is wrong at jumps.

    The arguments and the result are those of `metropolis`.
    """
    return _build("milstein", Milstein(), model, dt, adjusted=False)


def labolle(model: Model, dt: ArrayLike) -> Step:
    """LaBolle's explicit scheme, which needs no derivatives and lets D jump.

    It predicts `y = x + sqrt(2 D(x) dt) z`, and moves to `x + sqrt(2 D(y) rho(y) / rho(x) dt) z`
    with the same `z`. Weak order 1 on a smooth model. It does not keep rho. It converges to
    another process where rho jumps, and where the ratio of a diagonal D's entries jumps at an
    interface that is oblique to the axes. A run warns if it finds either.

    The arguments and the result are those of `metropolis`.
    """
    return _build("labolle", LaBolle(), model, dt, adjusted=False)


def skew(model: Model, dt: ArrayLike, interfaces: ArrayLike | Sequence[float]) -> Step:
    """Exact steps for a layered line, while a step reaches one interface at most.

    A path that touches an interface, as the Brownian bridge tells, goes on to either side in
    proportion to `rho sqrt(D)` there. It warns if `dt` lets a step reach two.

    Args:
        model: A model of a scalar x, whose D and rho are constant between the interfaces. That is
            checked at 64 points in each layer.
        dt: The time step.
        interfaces: Every position where D or rho jumps. A periodic seam need not be listed.

    Returns:
        The step, to call or to pass to `simulate`.

    Example:
        >>> model = jaxmh.Model(lambda x, p: jnp.where(x < 0, 1.0, 9.0))
        >>> step = jaxmh.skew(model, dt=100.0, interfaces=[0.0])
        >>> x = jaxmh.simulate(step, jax.random.key(0), 0.0, n_steps=1, n_paths=10**5).x
        >>> round(float(jnp.mean(x > 0)), 2)
        0.75
    """
    check_model(model)
    if model.surface is not None or model.image is not None:
        what = "a surface" if model.image is None else "an image"
        raise ValueError(f"skew cannot honour {what}. Use jaxmh.metropolis.")
    return _build("skew", Skew(model, interfaces), model, dt, adjusted=False)


def with_flow(step: Step, velocity: Callable[[Any, Any], Any]) -> Step:
    """Add advection: half a step of the flow by RK4, the step itself, and the other half.

    rho stays exact if `div(rho v) = 0` and the flow runs along every wall and mask, up to the
    error of RK4. The flow never carries a path through a wall or a membrane, or into a mask. A
    point where the velocity is NaN is masked. For particles that sink onto a wall, use
    `with_settling`.

    Args:
        step: A scheme's step.
        velocity: `v(x, params)`, shaped like x.

    Returns:
        A step with the same `dt` that both advects and diffuses.

    Example:
        >>> still = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1e-6), dt=0.5)
        >>> round(float(jaxmh.with_flow(still, lambda x, p: 4.0)(jax.random.key(0), 0.0)), 1)
        2.0
    """
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step, as from jaxmh.metropolis(...), not {step!r}.")
    if step.model.image is not None:
        raise ValueError("with_flow cannot honour an image: the flow would pass through its faces.")
    field = Field("velocity", velocity, 1, "Return one number for each axis.", step.model.dim)
    inner = map_nodes(Diffusion, lambda d: replace(d, flows=(*d.flows, field)), step.transition)
    return Step(WithFlow(inner, field))
