"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.contact.assembly import assemble
from robodiff.contact.rows import facing, pyramid_edges

__all__ = ["assemble", "facing", "pyramid_edges"]
