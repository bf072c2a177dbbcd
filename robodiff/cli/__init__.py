"""The `robodiff` command."""

from robodiff.cli.command import main

__all__ = ["main"]
