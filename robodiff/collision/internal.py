"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.collision.contact_points import contacts_of_pair
from robodiff.collision.hull import Polygons, polygons_of
from robodiff.collision.placement import Pair, size_of
from robodiff.collision.separation import gap_along, separate
from robodiff.collision.shapes import Box, Shape

__all__ = ["Box", "Pair", "Polygons", "Shape", "contacts_of_pair", "gap_along", "polygons_of", "separate", "size_of"]
