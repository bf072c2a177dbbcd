"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.qp.kernels import resolve_backend
from robodiff.qp.recovery.options import Recovery
from robodiff.qp.status import STATUSES, has_point

__all__ = ["STATUSES", "Recovery", "has_point", "resolve_backend"]
