"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.qp.kernels import dispatch, resolve_backend
from robodiff.qp.recovery.options import Recovery
from robodiff.qp.standard_form import guess_for
from robodiff.qp.status import STATUSES, has_point

__all__ = ["STATUSES", "Recovery", "dispatch", "guess_for", "has_point", "resolve_backend"]
