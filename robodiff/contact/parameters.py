"""A scene on its way into a compiled step."""

import dataclasses
import math

import jax
import numpy as np

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff.contact.outside import Outside
from robodiff.contact.scene import Scene

# In the order of `Field` in native/src/rigid/model.hpp.
FIELDS = tuple(field.name for field in dataclasses.fields(Scene) if field.name != "structure")


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where everything lies in the operands of a step."""

    structure: rigid.Structure
    shapes: tuple[tuple[int, ...] | None, ...]  # of every field; None if the scene has no use for it
    apart: tuple[int, ...]  # the fields that are not packed
    outside: Outside

    @property
    def sizes(self) -> list[int]:
        return [0 if shape is None else math.prod(shape) for shape in self.shapes]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """The leaves that are NumPy's travel as one array, because each operand of a call costs time on every step."""

    packing: Packing = dataclasses.field(metadata={"static": True})
    packed: Array
    apart: list[Array]

    @staticmethod
    def of(scene: rigid.Model, outside: Outside, packs: bool) -> "Parameters":
        leaves = [getattr(scene, name) for name in FIELDS]
        shapes = tuple(None if leaf is None else np.shape(leaf) for leaf in leaves)
        is_packed = [packs and type(leaf) is np.ndarray for leaf in leaves]
        apart = tuple(k for k, leaf in enumerate(leaves) if leaf is not None and not is_packed[k])
        packed = np.concatenate([(), *(leaf for leaf, own in zip(leaves, is_packed, strict=True) if own)], axis=None)
        return Parameters(Packing(scene.structure, shapes, apart, outside), packed, [leaves[k] for k in apart])

    def scene(self) -> Scene:
        leaves, start = dict(zip(self.packing.apart, self.apart, strict=True)), 0
        for field, (shape, size) in enumerate(zip(self.packing.shapes, self.packing.sizes, strict=True)):
            if shape is not None and field not in leaves:
                leaves[field], start = self.packed[start : start + size].reshape(shape), start + size
        return Scene(self.packing.structure, **{FIELDS[field]: leaf for field, leaf in leaves.items()})
