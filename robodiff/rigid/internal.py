"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.rigid.loading import mesh_vertices

__all__ = ["mesh_vertices"]
