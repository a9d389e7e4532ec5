"""Keep compiled code between runs of the command, since compiling is most of a first solve."""

import os
import warnings
from pathlib import Path

import jax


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
    # After a full disk or a killed write JAX compiles afresh, which is all that is needed.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _writable_folder(given: str | None) -> str | None:
    if given == "":
        return None
    try:
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "peakshoot"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code, which others must not change
    except (OSError, RuntimeError):  # the second, if the user has no home
        return None
    return str(folder) if os.access(folder, os.W_OK) else None
