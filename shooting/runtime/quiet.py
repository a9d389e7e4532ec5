"""The NumPy and BLAS settings under which the solver works."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []  # one for each user; only the first remembers the caller's own setting


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """No warnings, since a trial that overflows is simply rejected; and BLAS on one thread.

    The matrices are small, and BLAS threads that spin between calls take the cores from XLA. For the
    same reason, work that the host drives step by step stays on the CPU even where there is a GPU.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"), jax.default_device(jax.local_devices(backend="cpu")[0]):
            yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
