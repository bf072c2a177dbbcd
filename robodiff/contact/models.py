"""The two ways to take a time step. They differ in the inertia of the step's equation, and share its constraints."""

import dataclasses
import math
import numbers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stepper:
    """The options that both models have. `Dynamic` describes them."""

    coulomb: bool
    directions: int
    smooth_motion: bool = False
    smooth_geometry: float = 0.0
    max_contacts: int | None = None
    max_push_out: float = 0.1
    tol: float = 1e-6
    max_iter: int = 30
    backend: str = "auto"

    def __post_init__(self) -> None:
        for name, least in (("directions", 4), ("max_contacts", 1), ("max_iter", 1)):
            count = getattr(self, name)
            if (count is not None or name != "max_contacts") and not (
                isinstance(count, numbers.Integral) and int(count) >= least
            ):
                raise ValueError(f"{name} must be a whole number, {least} or more, but is {count!r}")
        if not (isinstance(self.smooth_geometry, numbers.Real) and 0 <= float(self.smooth_geometry) < math.inf):
            raise ValueError(f"smooth_geometry must be a Python number, zero or more, but is {self.smooth_geometry!r}")
        if self.smooth_geometry and self.smooth_motion:
            raise ValueError("smooth_geometry is for derivatives alone, so it cannot go with smooth_motion")
        if self.directions % 2:
            raise ValueError(f"directions must be even, but is {self.directions}")
        for name in ("max_push_out", "tol", "regularization"):
            value = getattr(self, name, 1.0)
            if not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} must be a positive Python number, but is {value!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamic(Stepper):
    """Rigid bodies with inertia and inelastic impacts. Damping, springs and servos are implicit, so stiff ones need no
    small step.

    Attributes:
        coulomb: whether friction obeys Coulomb's law. If not, the step is the convex QP of Anitescu,
            "Optimization-based simulation of nonsmooth rigid multibody dynamics", which lifts a sliding body by about
            dt * mu * speed.
        directions: the sides of each friction pyramid of that QP; an even number.
        smooth_motion: let kappa change the motion too, and not only its derivatives. Contacts then act at a distance.
        smooth_geometry: in m/N. Above zero, smoothed derivatives also see each normal turn round the edges nearby, as
            that of `collision.distance` does at a kappa of this times the step's.
        max_contacts: how many contact points `Forces` reports and kappa reaches. The JAX back end has room for no more.
            By default 1.5 per degree of freedom, and at least 12.
        max_push_out: m/s, how fast an overlap is undone.
        tol: m/s, the most by which a SOLVED step may miss the laws of contact. The solver goes on to the rounding error
            where it can.
        max_iter: the most rounds of the solver. The first is plain Newton steps, and each later one a continuation.
        backend: as for `qp.solve`.
    """

    coulomb: bool = True
    directions: int = 4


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
    max_push_out: float = math.inf  # nothing is flung, because no velocity is kept
