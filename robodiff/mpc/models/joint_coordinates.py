"""A Pinocchio configuration (nq,) as a plain vector (nv,), which a linear model can add and scale."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pinocchio

_STEP = 1e-3  # rad or m; near the best for a difference of fourth order


class JointCoordinates:
    """Hinges and slides have their angle or position, and other joints Pinocchio's `difference` from an origin."""

    def __init__(self, model: "pinocchio.Model", origin: np.ndarray) -> None:
        import pinocchio

        self._pinocchio, self._model = pinocchio, model
        self._origin = pinocchio.neutral(model)
        self._continuous: list[int] = []
        self._curved: list[int] = []
        self.lower, self.upper = np.full(model.nv, -np.inf), np.full(model.nv, np.inf)
        for joint in list(model.joints)[1:]:
            in_q, in_v = slice(joint.idx_q, joint.idx_q + joint.nq), slice(joint.idx_v, joint.idx_v + joint.nv)
            if joint.nq == joint.nv:
                self.lower[in_v], self.upper[in_v] = model.lowerPositionLimit[in_q], model.upperPositionLimit[in_q]
            elif joint.nv == 1:
                self._continuous.append(joint.idx_v)
            else:
                self._curved += range(in_v.start, in_v.stop)
                self._origin[in_q] = origin[in_q]

    def from_configuration(self, q: np.ndarray, near: np.ndarray) -> np.ndarray:
        """A continuous joint's q is a cosine and a sine, so `near` (nv,) says which turn it is on."""
        coordinates = self._pinocchio.difference(self._model, self._origin, q)
        turns = np.round((near - coordinates)[self._continuous] / (2 * np.pi))
        coordinates[self._continuous] += 2 * np.pi * turns
        return coordinates

    def to_configuration(self, coordinates: np.ndarray) -> np.ndarray:
        return self._pinocchio.integrate(self._model, self._origin, coordinates)

    def jacobian(self, coordinates: np.ndarray) -> np.ndarray:
        """(nv, nv), from the rate of the coordinates to the velocity v."""
        return self._pinocchio.dIntegrate(self._model, self._origin, coordinates, self._pinocchio.ARG1)

    def rate(self, coordinates: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rate of the coordinates (nv,), and its Jacobians (nv, nv) by the coordinates and by v."""
        by_v = np.linalg.inv(self.jacobian(coordinates))
        rate, slope = by_v @ v, np.zeros_like(by_v)
        # J rate = v gives J d(rate) = -dJ rate. Pinocchio has no dJ, which is zero for all but the curved coordinates.
        for index in self._curved:
            step = _STEP * (np.arange(len(v)) == index)
            near, far = (self.jacobian(coordinates + k * step) - self.jacobian(coordinates - k * step) for k in (1, 2))
            slope[:, index] = (8 * near - far) @ rate / (12 * _STEP)
        return rate, -by_v @ slope, by_v
