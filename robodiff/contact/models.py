"""The two ways to take a time step. Each is a quadratic cost on the step's velocity; the constraints are shared."""

import dataclasses
import numbers
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.vectors import dot


class Balance(NamedTuple):
    """Without actuators and contacts, the step's velocity solves inertia @ v = impulse."""

    inertia: Array  # (nv, nv)
    impulse: Array  # (nv,)
    velocity: Array  # (nv,), what the bodies would keep if nothing pushed
    servo_damping: Array  # (nu,)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stepper:
    """The options that both models have. `Dynamic` describes them."""

    coulomb: bool
    directions: int
    smooth_motion: bool = False
    max_contacts: int | None = None
    max_push_out: float = 0.1
    tol: float = 3e-4
    max_iter: int = 30
    backend: str = "auto"
    _turns_pyramids: ClassVar[bool]  # whether a single solve, too, turns an edge of each against the expected slip
    _largest_kick: ClassVar[float]  # m/s, the most of a contact's effect on the velocity that `tol` is a share of

    def __post_init__(self) -> None:
        for name, least in (("directions", 4), ("max_contacts", 1), ("max_iter", 1)):
            count = getattr(self, name)
            if (count is not None or name != "max_contacts") and not (
                isinstance(count, numbers.Integral) and int(count) >= least
            ):
                raise ValueError(f"{name} must be a whole number, {least} or more, but is {count!r}")
        if self.directions % 2:
            raise ValueError(f"directions must be even, but is {self.directions}")
        for name in ("max_push_out", "tol", "regularization"):
            value = getattr(self, name, 1.0)
            if not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} must be a positive Python number, but is {value!r}")

    def _balance(self, model: rigid.Model, frames: rigid.Frames, qpos: Array, qvel: Array, dt: Array) -> Balance:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamic(Stepper):
    """Rigid bodies with inertia and inelastic impacts, after Anitescu, "Optimization-based simulation of nonsmooth
    rigid multibody dynamics". Damping, springs and servos are implicit, so stiff ones need no small step.

    Attributes:
        coulomb: iterate the QP until friction obeys Coulomb's law. A single solve is quicker, but lifts a sliding body
            by about dt * mu * speed.
        directions: the sides of each friction pyramid; an even number.
        smooth_motion: let kappa change the motion too, and not only its derivatives. Contacts then act at a distance.
        max_contacts: the most contact points in a step. By default 1.5 per degree of freedom, and at least 12.
        max_push_out: m/s, how fast an overlap is undone.
        tol: the error in Coulomb's law at which the iteration ends, as a share of the contacts' effect on the velocity.
        max_iter: the most QPs in a step.
        backend: as for `qp.solve`.
    """

    coulomb: bool = True
    directions: int = 4
    _turns_pyramids = True
    _largest_kick = np.inf

    def _balance(self, model: rigid.Model, frames: rigid.Frames, qpos: Array, qvel: Array, dt: Array) -> Balance:
        mass = rigid.mass_matrix(model, frames)
        forces = rigid.spring_forces(model, qpos) - rigid.bias_forces(model, frames, qvel)
        resistance = dt * model.dof_damping + dt**2 * model.jnt_stiffness[model.structure.dof_jntid]
        return Balance(mass + jnp.diag(resistance), dot(mass, qvel) + dt * forces, qvel, model.actuator_kv)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Quasistatic(Stepper):
    """Slow motion, in which forces balance at every step, after Pang and Tedrake, "A Convex Quasistatic Time-stepping
    Scheme for Rigid Multibody Systems with Contact and Friction". The state's velocity and all damping play no part.

    A joint with a position servo is the robot's, and is a spring. Every other joint is an object's. The other
    options are those of `Dynamic`.

    Attributes:
        regularization: the share of an object's mass that resists its motion in each step. A falling object moves at
            dt * g over this.
    """

    coulomb: bool = False
    directions: int = 8
    regularization: float = 1e-2
    max_push_out: float = np.inf  # nothing is flung, because no velocity is kept
    _turns_pyramids = False
    _largest_kick = 1.0  # objects are so light here that holding one up would excuse any error

    def _balance(self, model: rigid.Model, frames: rigid.Frames, qpos: Array, qvel: Array, dt: Array) -> Balance:
        structure, rest = model.structure, jnp.zeros_like(qvel)
        is_object = ~np.isin(np.arange(structure.nv), structure.actuator_dof[structure.is_servo])
        mass = jnp.where(np.outer(is_object, is_object), rigid.mass_matrix(model, frames), 0)
        inertia = self.regularization * mass + jnp.diag(dt**2 * model.jnt_stiffness[structure.dof_jntid])
        forces = rigid.spring_forces(model, qpos) - rigid.bias_forces(model, frames, rest)
        return Balance(inertia, dt * forces, rest, jnp.zeros_like(model.actuator_kv))
