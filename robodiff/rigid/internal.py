"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.rigid.loading.compiled import control_indices, mesh_vertices
from robodiff.rigid.structure import index_of

__all__ = ["control_indices", "index_of", "mesh_vertices"]
