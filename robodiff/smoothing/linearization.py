"""Smoothed linearisations of a step function along a trajectory."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, Scalar, is_traced
from robodiff._common.xla.ordering import after
from robodiff.smoothing.batching import CHUNK, Devices, batch_map, batch_sum, check_split
from robodiff.smoothing.methods import Barrier, Method, Sampling
from robodiff.smoothing.noise import check_key, fit
from robodiff.smoothing.schedules import amount_at, as_progress, known_positive


class Linearization(NamedTuple):
    """Near xs[t] and us[t], the next state is about value[t] + A[t] dx + B[t] du."""

    A: jax.Array  # (T, n, nx), where n is the length of the step's result
    B: jax.Array  # (T, n, nu)
    value: jax.Array  # (T, n), the exact step


def linearize(
    step: Callable[..., jax.Array],
    xs: ArrayLike,
    us: ArrayLike,
    method: Method,
    key: jax.Array | None = None,
    progress: Scalar = 0.0,
    *,
    extras: Any = None,
    chunk: int = CHUNK,
    devices: Devices = None,
) -> Linearization:
    """The Jacobians of a step at every point of a trajectory, in one batch. Call it under jit.

    Args:
        step: step(x, u, kappa) gives the next state as a vector, and is differentiated in forward mode. kappa is the
            Python float 0.0, except where `Barrier` takes derivatives.
        xs: (T, nx), the state before each step.
        us: (T, nu), the controls.
        method: `Exact()`, `Barrier(kappa)` or `Sampling(sigma_u)`.
        key: the random key that `Sampling` needs. The others accept one, so that methods can be swapped.
        progress: from 0 to 1, where the method's schedules are read. It may be traced.
        extras: a pytree with leading axis T, whose slices become a fourth argument of `step`.
        chunk: the most evaluations of `step` that a device works on at once.
        devices: those that share the time steps, as for `batch_map`.
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be smoothing.Exact(), Barrier(kappa) or Sampling(sigma_u), but is {method!r}")
    check_split(chunk, devices)
    xs, us, progress = jnp.asarray(xs), jnp.asarray(us), as_progress(progress)
    if xs.ndim != 2 or us.ndim != 2 or len(xs) != len(us):
        raise ValueError(f"xs and us must have shapes (T, nx) and (T, nu), but have {xs.shape} and {us.shape}")
    if any(np.shape(leaf)[:1] != (len(xs),) for leaf in jax.tree.leaves(extras)):
        raise ValueError(f"extras must have leading size {len(xs)}, but has shapes {jax.tree.map(np.shape, extras)}")
    points, nx = jnp.concatenate([xs, us], axis=1) * 1.0, xs.shape[1]

    def advance(extra: Any, point: Array, kappa: Array = 0.0) -> Array:
        result = step(point[:nx], point[nx:], kappa, *(() if extras is None else (extra,)))
        if getattr(result, "ndim", None) != 1:
            raise ValueError(f"step must return one vector, but returns shapes {jax.tree.map(np.shape, result)}")
        return result

    if isinstance(method, Sampling):
        check_key(key)
        at_point = _sampler(method, key, progress, nx, us.shape[1], chunk)
        chunk = max(1, chunk // (2 * _pairs(method) + 1))
    elif isinstance(method, Barrier):
        kappa = amount_at("kappa", method.kappa, progress)
        if kappa.shape:
            raise ValueError(f"kappa must be a scalar, but has shape {kappa.shape}")
        at_point = functools.partial(_by_barrier, kappa.astype(points.dtype) if is_traced(kappa) else float(kappa))
    else:
        at_point = _exactly

    def at_time(member: Any) -> tuple[Array, Array]:
        time, point, extra = member
        return at_point(functools.partial(advance, extra), point, time)

    jacobian, value = batch_map(at_time, (jnp.arange(len(xs)), points, extras), chunk=chunk, devices=devices)
    return Linearization(jacobian[..., :nx], jacobian[..., nx:], value)


def _exactly(advance: Callable[..., Array], point: Array, _: Array = None) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (advance(point),) * 2, has_aux=True)(point)


def _by_barrier(kappa: Array, advance: Callable[..., Array], point: Array, _: Array) -> tuple[Array, Array]:
    jacobian = jax.jacfwd(advance)(point, kappa)
    # kappa may change a step's value too. If the caller drops this one, it is never compiled.
    return jacobian, advance(after(jacobian, point))


def _pairs(method: Sampling) -> int:
    return (method.samples + 1) // 2


def _sampler(method: Sampling, key: Array, progress: Array, nx: int, nu: int, chunk: int) -> Callable[..., Any]:
    """A function like `_exactly`. The point itself is sample zero, so that the step is traced only once."""
    inputs, pairs = (("sigma_x", method.sigma_x, (nx,)), ("sigma_u", method.sigma_u, (nu,))), _pairs(method)
    sigma = jnp.concatenate([fit(name, amount_at(name, amount, progress), shape) for name, amount, shape in inputs])
    fitted = np.concatenate([np.broadcast_to(known_positive(amount), shape) for _, amount, shape in inputs])
    fitted &= method.order == 0
    if fitted.sum() > pairs:
        needed = 2 * fitted.sum()
        raise ValueError(
            f"order 0 needs two samples for each input with noise: at least {needed}, not {method.samples}"
        )
    differentiated = np.flatnonzero(~fitted)

    def at_point(advance: Callable[..., Array], point: Array, time: Array) -> tuple[Array, Array]:
        def terms(index: Array) -> Any:
            pair_key = jax.random.fold_in(jax.random.fold_in(key, time), (index + 1) // 2)
            w = jax.random.normal(pair_key, point.shape, point.dtype)
            w = jnp.where((index > 0) & (sigma > 0), jnp.where(index % 2, w, -w), 0)
            sample = point + sigma.astype(point.dtype) * w
            if differentiated.size:
                slopes, y = _exactly(lambda part: advance(sample.at[differentiated].set(part)), sample[differentiated])
            else:
                y = advance(sample)
                slopes = jnp.zeros((len(y), 0), y.dtype)
            return jnp.where(index == 0, y, 0), jnp.where(index == 0, 0, slopes), jnp.outer(w, w), jnp.outer(w, y)

        value, slopes, gram, moment = batch_sum(terms, 2 * pairs + 1, chunk=chunk)
        jacobian = jnp.zeros(moment.T.shape, moment.dtype).at[:, differentiated].set(slopes / (2 * pairs))
        if method.order == 0:
            jacobian = jnp.where(sigma > 0, _fit_plane(gram, moment, sigma.astype(point.dtype), pairs), jacobian)
        return jacobian, value

    return at_point


def _fit_plane(gram: Array, moment: Array, sigma: Array, pairs: int) -> Array:
    """Least-squares slopes, which are exact for a linear step. Opposite pairs leave no need for an intercept."""
    noisy = sigma > 0
    slopes = jnp.linalg.solve(after(moment, gram + jnp.diag(~noisy)), moment).T / jnp.where(noisy, sigma, 1)
    # Too few samples for a traced sigma cannot be refused, and must not pass for an answer.
    return jnp.where(noisy.sum() > pairs, jnp.nan, slopes)
