"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.contact.assembly import assemble, pyramid_edges
from robodiff.contact.scene import keyframe_of, with_mocap
from robodiff.contact.simulator import Touches, touches_of

__all__ = ["Touches", "assemble", "keyframe_of", "pyramid_edges", "touches_of", "with_mocap"]
