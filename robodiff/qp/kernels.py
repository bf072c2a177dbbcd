"""Calls the C++ kernels from jitted code, and chooses between them and plain JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from robodiff import native
from robodiff._common.arrays import Array
from robodiff._common.settings import Settings
from robodiff._common.xla.batches import in_chunks
from robodiff._common.xla.platforms import by_platform
from robodiff.qp.solution import Residuals
from robodiff.qp.standard_form import Outcome, StandardForm

BACKENDS = ("auto", "jax", "native")


def resolve_backend(backend: str) -> str:
    """Checks the user's choice. "auto" becomes "jax" if the kernels cannot be used."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, but is {backend!r}")
    if backend == "jax" or native.register_with_jax():
        return backend
    if backend == "native":
        raise RuntimeError("backend='native' is not available: the kernels are not built, or not for this jaxlib")
    return "jax"


def dispatch(backend: str, kernel: Callable[..., Any], plain: Callable[..., Any], *operands: Any) -> Any:
    """Runs `kernel` or `plain`. With "auto" the choice waits until the platform is known, at lowering."""
    if backend == "auto":
        return by_platform(kernel, plain, *operands)
    return (kernel if backend == "native" else in_chunks(plain))(*operands)


def call_solver(name: str, settings: Settings, problem: StandardForm, x: Array, w: Array, weights: Array) -> Outcome:
    """Runs a method of native/src/bindings/handlers.cpp. The start and the weights of recovery may be empty."""
    recovers = weights.size > 0
    shifts = recovers or problem.penalty is not None
    return _find_outcome(name, settings, problem, (x, w, weights), wanted=(True, shifts, recovers))


def call_relaxation(settings: Settings, problem: StandardForm, x: Array, w: Array, kappa: Array) -> Outcome:
    return _find_outcome("relax", settings, problem, (x, w, kappa), wanted=(False, False, False))


def call_sensitivity(Q: Array, C: Array, r: Array, s: Array, compliance: Array) -> tuple[Array, Array]:
    x, w = _call("sensitivity", Settings(0.0, 0.0, False, 0, False), [r.shape[0], s.shape[0]], Q, C, r, s, compliance)
    return x, w


def _find_outcome(
    name: str, settings: Settings, problem: StandardForm, more: tuple[Array, ...], wanted: tuple[bool, bool, bool]
) -> Outcome:
    """Of the side, the shift and its multipliers, those that are not `wanted` are zeros that XLA can fold away."""
    rows = problem.lower.shape[0]
    if problem.penalty is None:
        problem = problem._replace(penalty=problem.q[:0])
    lengths = [problem.q.shape[0], rows, *(rows * is_wanted for is_wanted in wanted), 5]
    x, w, *per_row, summary = _call(name, settings, lengths, *problem, *more)
    side, shift, shift_multipliers = (vector if vector.size else jnp.zeros_like(w) for vector in per_row)
    status, iterations = summary[3:].astype(jnp.int32)
    return Outcome(x, w, side, shift, shift_multipliers, Residuals(*summary[:3]), status, iterations)


def _call(name: str, settings: Settings, lengths: list[int], *operands: Array) -> Any:
    results = [jax.ShapeDtypeStruct((length,), operands[0].dtype) for length in lengths]
    # "expand_dims" leaves an operand that the batch shares uncopied.
    return jax.ffi.ffi_call(f"robodiff_{name}", results, vmap_method="expand_dims")(
        *operands,
        absolute=np.float64(settings.absolute),
        relative=np.float64(settings.relative),
        is_default=settings.is_default,
        max_iterations=np.int32(settings.max_iterations),
        polish=bool(settings.polish),
        verbose=settings.verbose,
    )
