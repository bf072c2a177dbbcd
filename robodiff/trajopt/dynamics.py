"""What is planned through: a step function, and the manifold that its states lie on."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from robodiff import contact, rigid
from robodiff._common.arrays import Array, as_positive

# A vector, or any pytree of floating arrays, such as a `contact.State`.
State = Any

_DYNAMIC = contact.Dynamic()


def as_pytree(name: str, function: Callable[..., Any]) -> Partial:
    """A function as an argument of jit. The arrays that a `Partial` holds can change without compiling again."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is {function!r}")
    return function if isinstance(function, Partial) else Partial(function)


@jax.tree_util.register_pytree_node_class
class Dynamics:
    """A system in discrete time. A pytree. All four functions are traced by JAX.

    Args:
        step: step(x, u, kappa) gives the next state. It must be exact where kappa is zero, and may ignore kappa.
        integrate: integrate(x, dx) gives the state at the tangent vector dx, (n,), from x. By default they add.
        difference: difference(a, b) gives the tangent vector from a to b. It comes with `integrate`, and undoes it.
        failed: failed(x) tells whether the step that led to x failed. A state that is not finite always counts as such.
    """

    step: Partial
    integrate: Partial
    difference: Partial
    failed: Partial

    def __init__(
        self,
        step: Callable[[State, jax.Array, jax.Array], State],
        integrate: Callable[[State, jax.Array], State] | None = None,
        difference: Callable[[State, State], jax.Array] | None = None,
        failed: Callable[[State], jax.Array] | None = None,
    ) -> None:
        if (integrate is None) != (difference is None):
            raise ValueError("give both integrate and difference, or neither")
        self.step = as_pytree("step", step)
        self.integrate = as_pytree("integrate", _add if integrate is None else integrate)
        self.difference = as_pytree("difference", _subtract if difference is None else difference)
        self.failed = as_pytree("failed", _never if failed is None else failed)

    @classmethod
    def from_scene(
        cls,
        scene: contact.Scene,
        dt: float,
        model: contact.Dynamic | contact.Quasistatic = _DYNAMIC,
        to_ctrl: Callable[[contact.State, jax.Array], jax.Array] | None = None,
    ) -> Self:
        """Steps of `contact.step`, on `contact.State`s. Any step that is not SOLVED has failed.

        A tangent vector is a displacement (nv,), as `rigid.difference` gives it, and then a change of velocity (nv,).
        With `Quasistatic` it is the displacement alone, and the planned states have zero velocity. Any
        activations come last.

        Args:
            scene: the bodies. Its parameters can change without compiling again.
            dt: in s.
            model: as for `contact.step`.
            to_ctrl: gives the actuators' controls from the state and the input. By default they are the input.
        """
        if not isinstance(scene, contact.Scene):
            raise TypeError(f"scene must be a contact.Scene, but is a {type(scene).__name__}")
        if getattr(model, "smooth_motion", False):
            raise ValueError("a plan's motion is exact, so the model must not have smooth_motion")
        system = _Simulation(scene, as_positive("dt", dt), model, to_ctrl)
        methods = (_Simulation.step, _Simulation.integrate, _Simulation.difference)
        step, integrate, difference = (Partial(method, system) for method in methods)
        return cls(step, integrate, difference, _is_unsolved)

    def tree_flatten(self) -> tuple[tuple[Partial, ...], None]:
        return (self.step, self.integrate, self.difference, self.failed), None

    @classmethod
    def tree_unflatten(cls, _: None, functions: tuple[Partial, ...]) -> Self:
        dynamics = object.__new__(cls)
        dynamics.step, dynamics.integrate, dynamics.difference, dynamics.failed = functions
        return dynamics


def _add(x: State, dx: Array) -> State:
    vector, unravel = ravel_pytree(x)
    return unravel(vector + dx)


def _subtract(a: State, b: State) -> Array:
    return ravel_pytree(b)[0] - ravel_pytree(a)[0]


def _never(_: State) -> Array:
    return jnp.array(False)


def _is_unsolved(state: contact.State) -> Array:
    return state.status != contact.Status.SOLVED


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Simulation:
    scene: contact.Scene
    dt: Array
    model: contact.Dynamic | contact.Quasistatic = dataclasses.field(metadata={"static": True})
    to_ctrl: Callable[[contact.State, Array], Array] | None = dataclasses.field(metadata={"static": True})

    @property
    def has_velocity(self) -> bool:
        return not isinstance(self.model, contact.Quasistatic)

    def step(self, state: contact.State, u: Array, kappa: Array) -> contact.State:
        if self.scene.structure.na and state.act is None:
            raise ValueError("the scene's actuators have activations, so start from scene.initial_state() or give act")
        control = u if self.to_ctrl is None else self.to_ctrl(state, u)
        after = contact.step(self.scene, state, control, self.dt, self.model, kappa)
        return (
            after
            if self.has_velocity
            else contact.State(after.qpos, jnp.zeros_like(after.qvel), after.status, after.act)
        )

    def integrate(self, state: contact.State, dx: Array) -> contact.State:
        nv = self.scene.structure.nv
        qvel = state.qvel + dx[nv : 2 * nv] if self.has_velocity else state.qvel
        act = None if state.act is None else state.act + dx[(1 + self.has_velocity) * nv :]
        return contact.State(rigid.integrate(self.scene, state.qpos, dx[:nv], 1.0), qvel, state.status, act)

    def difference(self, a: contact.State, b: contact.State) -> Array:
        parts = [rigid.difference(self.scene, a.qpos, b.qpos)] + [b.qvel - a.qvel] * self.has_velocity
        return jnp.concatenate(parts + ([] if a.act is None else [b.act - a.act]))
