"""A process that solves rows for another, since threads spend much of their time waiting for Python's lock.

It gets a row's numbers and borrows the compiled code, so none of the user's code is pickled, imported
or run there. It ends when its input closes, even if its parent was killed.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from shooting.batch.channel import Channel
from shooting.runtime.kernels import Kernel
from shooting.runtime.quiet import quiet_numerics
from shooting.scaled.units import Scaled
from shooting.statement.model import Model

PIPE_SIZE = 2**20  # holds a whole message, so that its reader takes Python's lock only once or twice
ONE_CORE = {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
READY = b"peakshoot helper ready\n"


class Helper:
    """The parent's end. Its methods raise if the process has ended."""

    def __init__(self) -> None:
        environment = os.environ | ONE_CORE | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        if cache := jax.config.values["jax_compilation_cache_dir"]:
            environment["JAX_COMPILATION_CACHE_DIR"] = cache
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            pipesize=PIPE_SIZE,
        )
        assert self.process.stdout and self.process.stdin
        self._channel = Channel(self.process.stdout, self.process.stdin)
        self.ready = False

    def prepare(self, model: Model) -> bool:
        """Wait until it can solve rows of this problem, and say whether it has solved some before."""
        # Python may print as it starts.
        if not (self.ready or any(line.endswith(READY) for line in self._channel.source)):
            raise EOFError("the helper did not start")
        self.ready, system = True, Scaled.of(model).system
        if not (known := self._channel.system is system):
            self.call(None)
            self._channel.system = system
        return known

    def call(self, function: Callable[..., Any] | None, *arguments: Any) -> Any:
        """With None, it forgets the last model and the code that it borrowed for that."""
        self._channel.send((function, *arguments))
        while True:
            kind, content = self._channel.receive()
            if kind == "result":
                return content
            if kind == "error":
                raise RuntimeError(content)
            with quiet_numerics():
                self._channel.send(Kernel.lend(*content))

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self._channel.source, self._channel.sink):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """The helper's end."""
    channel = Channel(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # whatever else prints must stay out of the messages

    def borrow(*wanted: Any) -> Any:
        channel.send(("code", wanted))
        return channel.receive()

    Kernel.lender = borrow
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))  # loads LAPACK, which the borrowed code may call
    channel.sink.write(READY)
    channel.sink.flush()
    while True:
        function, *arguments = channel.receive()
        channel.system = function and channel.system
        try:
            channel.send(("result", function and function(*arguments)))
        except Exception as error:
            channel.send(("error", repr(error)))
