"""The `peakshoot` command."""

from shooting.cli.command import main

__all__ = ["main"]
