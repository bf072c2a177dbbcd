"""Robot models from MJCF and URDF files, and their kinematics and dynamics in JAX."""

from robodiff.rigid.attachments import pose
from robodiff.rigid.coordinates import difference, integrate, spring_forces
from robodiff.rigid.dynamics import bias_forces, mass_matrix
from robodiff.rigid.frames import Frames, jacobian, kinematics
from robodiff.rigid.loading.unsupported import UnsupportedModelError
from robodiff.rigid.model import Model
from robodiff.rigid.structure import Structure

__all__ = [
    "Frames",
    "Model",
    "Structure",
    "UnsupportedModelError",
    "bias_forces",
    "difference",
    "integrate",
    "jacobian",
    "kinematics",
    "mass_matrix",
    "pose",
    "spring_forces",
]
