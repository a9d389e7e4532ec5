"""Helpers that wait a while for the next batch, since starting one takes longer than many rows."""

import atexit
import os
import threading

from shooting.batch.helper import Helper

PATIENCE = 60.0  # seconds

_waiting: dict[Helper, threading.Timer] = {}
_lock = threading.Lock()


def keep(helper: Helper) -> None:
    with _lock:
        _waiting[helper] = timer = threading.Timer(PATIENCE, _end, [helper])
        timer.daemon = True
        timer.start()


def take() -> Helper | None:
    with _lock:
        while _waiting:
            helper, timer = _waiting.popitem()
            timer.cancel()
            if helper.process.poll() is None:
                return helper
            helper.end()
    return None


@atexit.register
def release() -> None:
    while helper := take():
        helper.end()


def _end(helper: Helper) -> None:
    with _lock:
        if _waiting.get(helper) is threading.current_thread():
            del _waiting[helper]
            helper.end()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_waiting.clear)  # they are the parent's
