"""Results go to stdout, and everything else to stderr."""

import sys

from shooting.runtime.progress import Bar


def say(message: str) -> None:
    """One line on stderr, above any progress bar, and without control characters."""
    line = "".join(c if c.isprintable() else " " for c in message)
    Bar.write(f"peakshoot: {line}", file=sys.stderr)
