"""From a nonlinear model to the A, B and c of a control problem."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, Scalar, as_numbers, module_of
from robodiff.mpc.models.discretization import hold, match_stacks, time_step


class Linearization(NamedTuple):
    """The next state is about A x + B u + c, where x and u are the state and input themselves, not deviations.

    Attributes:
        A: (nx, nx), or (T, nx, nx) along a trajectory.
        B: (nx, nu), or (T, nx, nu).
        c: (nx,), or (T, nx).
    """

    A: EitherArray
    B: EitherArray
    c: EitherArray


def linearize(
    f: Callable[[jax.Array, jax.Array], jax.Array], x: ArrayLike, u: ArrayLike, dt: Scalar | None = None
) -> Linearization:
    """Linearises a JAX function at one operating point, or at each point of a trajectory.

    Args:
        f: f(x, u) is the next state (nx,) or, if `dt` is given, the time derivative of the state. It is compiled once,
            so it must be pure, and the same object at each call. To change its parameters without compiling again,
            pass `jax.tree_util.Partial(f, parameters)`.
        x: (nx,) or (T, nx).
        u: (nu,) or (T, nu).
        dt: the step, in seconds. The linearised equation is then integrated exactly, with u held over the step.

    Returns:
        NumPy arrays in float64, though f and its Jacobians have only seven digits unless JAX's 64-bit mode is on.
        Under jit, vmap or grad they are JAX arrays.

    Raises:
        ValueError: a shape is wrong or, unless traced, f or its derivative is not finite at an operating point.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x and u, but is a {type(f).__name__}")
    if not isinstance(f, jax.tree_util.Partial):
        # JAX compares functions to find their compiled code. An object's own == may fail, but its method's cannot.
        f = jax.tree_util.Partial(f if inspect.isroutine(f) else f.__call__)  # type: ignore[operator]
    xp = module_of(x, u, dt)
    x, u = operating_points(x, u, xp)
    dt = None if dt is None else time_step(dt)
    if xp is np:
        # Turning the 64-bit mode on for this call would leave JAX with float64 copies of the NumPy constants in f,
        # on which the caller's own calls of f then fail. So the point is rounded, and c is for the rounded point.
        x, u = x.astype(jnp.result_type(float)), u.astype(jnp.result_type(float))
    expansion = _expand(f, x, u)
    # Only the result shows whether f holds traced parameters.
    xp = module_of(expansion, dt)
    x, u, value, by_x, by_u = (np.array(array, np.float64) if xp is np else array for array in (x, u, *expansion))
    return from_expansion(x, u, value, by_x, by_u, dt, xp)


def operating_points(x: Array, u: Array, xp: ModuleType) -> list[Array]:
    """Checks x and u, and gives both a leading axis if either has one."""
    points = {name: xp.atleast_1d(as_numbers(name, value)) for name, value in (("x", x), ("u", u))}
    for name, array in points.items():
        if array.ndim > 2 or array.size == 0:
            raise ValueError(f"{name} must have shape (n{name},) or (T, n{name}), but has {array.shape}")
    return match_stacks(points, 1, xp)


def from_expansion(
    x: Array, u: Array, value: Array, by_x: Array, by_u: Array, dt: Array | None, xp: ModuleType
) -> Linearization:
    """The model from the value and the Jacobians, at x and u, of the next state or, with dt, of the rate."""
    if xp is np:
        finite = np.isfinite(np.concatenate([value[..., None], by_x, by_u], axis=-1)).all(axis=(-2, -1))
        if not finite.all():
            first = tuple(np.argwhere(~finite)[0])
            raise ValueError(f"the dynamics or their derivatives are not finite at x = {x[first]}, u = {u[first]}")
    A, B = by_x, by_u
    if dt is not None:
        # The deviation from x starts at zero, and the rate at x drives it like one more input, held at 1.
        A, driven = hold(by_x, xp.concatenate([by_u, value[..., None]], axis=-1), dt, xp)
        B, value = driven[..., :-1], x + driven[..., -1]
    # A GPU would round the factors of a matrix product, and this difference would keep the error.
    return Linearization(A, B, value - (A * x[..., None, :]).sum(-1) - (B * u[..., None, :]).sum(-1))


@jax.jit
def _expand(f: jax.tree_util.Partial, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    def twice(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = jnp.asarray(f(x, u))
        if value.shape != x.shape:
            raise ValueError(f"f(x, u) must have the shape of x, {x.shape}, but has {value.shape}")
        return value, value

    at_point = jax.jacfwd(twice, argnums=(0, 1), has_aux=True)
    (by_x, by_u), value = (jax.vmap(at_point) if x.ndim == 2 else at_point)(x, u)
    return value, by_x, by_u
