"""A URDF or a Pinocchio model as the dynamics of a control problem."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import as_numbers
from robodiff.mpc.models.discretization import time_step
from robodiff.mpc.models.joint_coordinates import JointCoordinates
from robodiff.mpc.models.linearization import Linearization, from_expansion, operating_points

if TYPE_CHECKING:
    import pinocchio

_FLOATING = ("JointModelFreeFlyer", "JointModelPlanar")
_NO_LIMIT = 1e300  # Pinocchio writes an absent limit as the largest double
# Loose enough for a sensor's rounding, and tight enough to catch an angle in the place of its cosine.
_UNIT_LENGTH = 1e-3


class PinocchioDynamics:
    """A robot driven by joint torques, with gravity, armature and joint damping, but no contact or dry friction.

    The state x is nv coordinates and then Pinocchio's velocity v (nv,). The coordinate of a hinge or a slide is its
    angle (rad) or position (m). Those of a floating, planar or ball joint are its `pinocchio.difference` from `origin`.
    The input u is the torque (N m) or force (N) at each actuated joint. Give each thread its own.

    Args:
        model: the path of a URDF, whose base is then fixed, or a `pinocchio.Model`, which is copied.
        actuated: the names of the driven joints, in the order of u. By default, all but floating and planar ones.
        origin: (nq,), a configuration within half a turn of which floating, planar and ball joints stay. The neutral
            one by default. Other joints need none.

    Attributes:
        model: the `pinocchio.Model`.
        state_names: a name for each entry of x, such as "elbow" and "elbow.speed".
        limits: the model's effort, position and speed limits, as `Problem`'s u_min, u_max, x_min and x_max.
    """

    def __init__(
        self,
        model: "pinocchio.Model | str | os.PathLike[str]",
        actuated: Sequence[str] | None = None,
        origin: ArrayLike | None = None,
    ) -> None:
        try:
            import pinocchio
        except ModuleNotFoundError as error:
            error.add_note("Pinocchio's package is named pin: pip install pin")
            raise
        if isinstance(model, str | os.PathLike):
            if not os.path.isfile(model):
                raise FileNotFoundError(f"there is no URDF file at {os.fspath(model)!r}")
            model = pinocchio.buildModelFromUrdf(os.fspath(model))
        if not isinstance(model, pinocchio.Model):
            raise TypeError(f"model must be a pinocchio.Model or the path of a URDF, but is a {type(model).__name__}")
        if len(model.mimicking_joints):
            raise ValueError("Pinocchio has no forward dynamics for mimic joints: build the model with mimic=False")
        self.model = model = model.copy()
        self._pinocchio, self._data = pinocchio, model.createData()
        self._driven = _driven_indices(model, actuated)
        origin = pinocchio.neutral(model) if origin is None else self._configuration("origin", origin)
        self._coordinates = coordinates = JointCoordinates(model, origin)

        joints = list(zip(model.names, model.nvs, strict=True))[1:]
        names = [name if nv == 1 else f"{name}.{i}" for name, nv in joints for i in range(nv)]
        self.state_names = (*names, *(f"{name}.speed" for name in names))
        effort, speed = (
            _either_way(model.lowerEffortLimit, model.upperEffortLimit),
            _either_way(model.lowerVelocityLimit, model.upperVelocityLimit),
        )
        (u_min, u_max), (x_min, x_max) = (
            effort[:, self._driven],
            np.c_[_range(coordinates.lower, coordinates.upper), speed],
        )
        limits = {"u_min": u_min, "u_max": u_max, "x_min": x_min, "x_max": x_max}
        # Pinocchio's own mark for no limit is the largest float.
        self.limits = {name: np.where(abs(x) < _NO_LIMIT, x, np.copysign(np.inf, x)) for name, x in limits.items()}

    def state(self, q: ArrayLike, v: ArrayLike | None = None, near: ArrayLike | None = None) -> np.ndarray:
        """The state x (2 nv,) for Pinocchio's q (nq,) and v (nv,), which is zero by default.

        A continuous joint's angle is within half a turn of its value in the state `near`, or of zero. Pass the last
        state to count the turns of a wheel, or the goal to go there the short way.
        """
        nv = self.model.nv
        near = np.zeros(nv) if near is None else _vector("near", near, 2 * nv)[:nv]
        coordinates = self._coordinates.from_configuration(self._configuration("q", q), near)
        return np.append(coordinates, np.zeros(nv) if v is None else _vector("v", v, nv))

    def configuration(self, x: ArrayLike) -> np.ndarray:
        """Pinocchio's q (nq,) for a state x (2 nv,)."""
        return self._coordinates.to_configuration(_vector("x", x, 2 * self.model.nv)[: self.model.nv])

    def holding_torque(self, x: ArrayLike) -> np.ndarray:
        """The input (nu,) that keeps v as it is in x (2 nv,), provided that the passive joints need no torque."""
        q, v = self.configuration(x), np.array(x, np.float64)[self.model.nv :]
        return (self._pinocchio.nonLinearEffects(self.model, self._data, q, v) + self.model.damping * v)[self._driven]

    def linearize(self, x: ArrayLike, u: ArrayLike | None = None, *, dt: float) -> Linearization:
        """As `mpc.linearize`, in NumPy and float64, from Pinocchio's analytical derivatives.

        Args:
            x: (2 nv,) or (T, 2 nv).
            u: (nu,) or (T, nu); the holding torque at each x by default.
            dt: the step, in seconds, over which u is held.
        """
        if u is None:
            u = np.apply_along_axis(self.holding_torque, -1, operating_points(x, 0.0, np)[0])
        x, u = operating_points(x, u, np)
        expand = np.vectorize(self._expand, otypes="ddd", signature="(n),(m)->(n),(n,n),(n,m)")
        rate, by_x, by_u = expand(x, u)
        return from_expansion(x, u, rate, by_x, by_u, time_step(dt), np)

    def _expand(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """dx/dt, and its Jacobians by x and by u."""
        model, q = self.model, self.configuration(x)
        coordinates, v = x[: model.nv].copy(), x[model.nv :].copy()
        torque = -model.damping * v
        torque[self._driven] += _vector("u", u, len(self._driven))
        derivatives = self._pinocchio.computeABADerivatives(model, self._data, q, v, torque)
        by_q, by_v, by_torque = (np.reshape(matrix, (model.nv, model.nv)) for matrix in derivatives)
        if not np.isfinite(by_torque).all():
            raise ValueError("the mass matrix is singular: each joint must move a link that has mass and inertia")
        rate, *rate_by_x = self._coordinates.rate(coordinates, v)
        by_x = np.block([rate_by_x, [by_q @ self._coordinates.jacobian(coordinates), by_v - by_torque * model.damping]])
        by_u = np.vstack([np.zeros_like(by_torque), by_torque])[:, self._driven]
        return np.append(rate, self._data.ddq), by_x, by_u

    def _configuration(self, name: str, value: ArrayLike) -> np.ndarray:
        q = _vector(name, value, self.model.nq)
        if not self._pinocchio.isNormalized(self.model, q, _UNIT_LENGTH):
            raise ValueError(f"each quaternion and each (cosine, sine) in {name} must have length 1, but {name} is {q}")
        return self._pinocchio.normalize(self.model, q)


def _range(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(2, n). Those who have no limit write zeros in a URDF, or bounds that cross. `rigid` reads it alike."""
    is_none = (lower > upper) | ((lower == 0) & (upper == 0))
    return np.where(is_none, [[-np.inf], [np.inf]], [lower, upper])


def _either_way(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For effort and speed. A model whose lower limit leaves no room has only set the upper one."""
    return _range(np.where(lower < upper, lower, -upper), upper)


def _vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    vector = np.atleast_1d(as_numbers(name, value))
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), but has {vector.shape}")
    return vector


def _driven_indices(model: "pinocchio.Model", actuated: Sequence[str] | None) -> list[int]:
    """The index in v of each input."""
    joints = dict(list(zip(model.names, model.joints, strict=True))[1:])
    if actuated is None:
        actuated = [name for name, joint in joints.items() if joint.shortname() not in _FLOATING]
    names = [actuated] if isinstance(actuated, str) else list(actuated)
    for name in names:
        if name not in joints:
            raise ValueError(f"there is no joint named {name!r}. The joints are: {', '.join(joints)}")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"actuated must name one or more joints, once each, but is {names}. There are: {list(joints)}")
    return [joints[name].idx_v + i for name in names for i in range(joints[name].nv)]
