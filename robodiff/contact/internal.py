"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.contact.arguments import check_scene
from robodiff.contact.assembly import assemble, pyramid_edges
from robodiff.contact.clearances import Pairs, contact_points, geom_pairs
from robodiff.contact.layout import layout_for_pairs
from robodiff.contact.outside import Poses, by_body, with_mounts
from robodiff.contact.parameters import FIELDS
from robodiff.contact.scene import keyframe_of, with_mocap
from robodiff.contact.simulator import Touches, touches_of

__all__ = [
    "FIELDS",
    "Pairs",
    "Poses",
    "Touches",
    "assemble",
    "by_body",
    "check_scene",
    "contact_points",
    "geom_pairs",
    "keyframe_of",
    "layout_for_pairs",
    "pyramid_edges",
    "touches_of",
    "with_mocap",
    "with_mounts",
]
