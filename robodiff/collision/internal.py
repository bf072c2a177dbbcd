"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.collision.contact_points import contacts_of_pair, touch
from robodiff.collision.cores import CORES, KINDS, PRISM_SIDES, core_arrays
from robodiff.collision.hull import polygons_of
from robodiff.collision.members import Member, with_trusted_graph
from robodiff.collision.pairs import Part, measure_parts, over_parts
from robodiff.collision.placement import Pair, size_of
from robodiff.collision.separation import gap_along, separate
from robodiff.collision.shapes import Box, Shape, surface_points

__all__ = [
    "CORES",
    "KINDS",
    "PRISM_SIDES",
    "Box",
    "Member",
    "Pair",
    "Part",
    "Shape",
    "contacts_of_pair",
    "core_arrays",
    "gap_along",
    "measure_parts",
    "over_parts",
    "polygons_of",
    "separate",
    "size_of",
    "surface_points",
    "touch",
    "with_trusted_graph",
]
