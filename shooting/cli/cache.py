"""Keep what XLA compiles between runs of the command."""

import glob
import os
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '([^'/]+)'"


def enable() -> None:
    """Turn on JAX's persistent cache, or do without it if its folder cannot be written."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None or "://" not in folder:
        folder = _writable_folder(folder)
    jax.config.update("jax_compilation_cache_dir", folder)
    if folder is None:
        return
    # In the environment too, for the worker processes of a sweep.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = partial(_mend_or_show, Path(folder), warnings.showwarning)


def _mend_or_show(folder: Path, show: Callable[..., None], message: Any, *details: Any, **named: Any) -> None:
    """JAX compiles afresh in place of an entry that was cut short, but writes only where there is no file.

    Its warning, which comes before that write, gives the program's name but not the entry's key.
    """
    if not (unreadable := re.match(_UNREADABLE, str(message))):
        return show(message, *details, **named)
    for entry in folder.glob(f"{glob.escape(unreadable[1])}-*-cache"):
        with suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:  # where JAX packs them another way, all of that name are made again
                entry.unlink()


def _writable_folder(given: str | None) -> str | None:
    if given == "":
        return None
    try:
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "peakshoot"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code, which others must not change
    except (OSError, RuntimeError):  # the second, if the user has no home
        return None
    return str(folder) if os.access(folder, os.W_OK) else None
