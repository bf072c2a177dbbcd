"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.collision.contact_points import contacts_of_pair
from robodiff.collision.placement import Pair
from robodiff.collision.shapes import Box, Shape

__all__ = ["Box", "Pair", "Shape", "contacts_of_pair"]
