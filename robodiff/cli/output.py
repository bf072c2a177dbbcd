"""The folder that --out names."""

import tempfile
from pathlib import Path

from robodiff.cli.errors import UsageError


def prepare(folder: Path) -> None:
    """Create the folder and try writing in it, so that a bad one is reported before the work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UsageError(f"cannot write to {folder}: {reason}. Choose another folder with --out.") from error
