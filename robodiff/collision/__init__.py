"""Differentiable distance and contact between convex shapes. See docs/collision.md."""

from robodiff.collision.contact_points import Contacts, contacts
from robodiff.collision.decomposition import convex_parts
from robodiff.collision.pairs import pairwise_distance
from robodiff.collision.scaling import Scale, touching_scale
from robodiff.collision.shapes import HalfSpace, Polytope
from robodiff.collision.signed_distance import Distance, distance
from robodiff.collision.stacking import stack

__all__ = [
    "Contacts",
    "Distance",
    "HalfSpace",
    "Polytope",
    "Scale",
    "contacts",
    "convex_parts",
    "distance",
    "pairwise_distance",
    "stack",
    "touching_scale",
]
