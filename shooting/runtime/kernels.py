"""Compiled functions, whose code belongs to its model and can be lent to a process that lacks it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

# XLA's older CPU code generator compiles these many small kernels in half the time, and they run as fast.
# XLA refuses an option that it no longer has, so later releases of JAX get none.
QUICK_COMPILE: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def compiled(function: Callable[..., Any], statics: int = 1, inlined: bool = False) -> Callable[..., Any]:
    """`jax.jit` with the first arguments fixed. An `inlined` function is called only from compiled code.

    The code is kept in the dict `cache` of the first argument, and goes with it. JAX's own static
    arguments would keep every model, and its memory maps, for the life of the process.
    """
    return lambda *given: _jitted(function, given[:statics], inlined)(*given[statics:])


def _jitted(function: Callable[..., Any], fixed: tuple, inlined: bool = False) -> Any:
    cache, key = fixed[0].cache, (function, *fixed)
    if key not in cache:
        options = None if inlined else QUICK_COMPILE
        cache.setdefault(key, jax.jit(partial(function, *fixed), compiler_options=options))
    return cache[key]


class Kernel:
    """A `compiled` function whose first `statics` arguments are fixed, and settle the others' shapes."""

    _named: ClassVar[dict[str, "Kernel"]] = {}
    lender: ClassVar[Callable[..., Any] | None] = None  # calls `lend` in the process that has the model

    def __init__(self, function: Callable[..., Any], statics: int = 1, name: str | None = None) -> None:
        self.function, self.name, self.statics = (
            function,
            name or f"{function.__module__}.{function.__name__}",
            statics,
        )
        self._named[self.name] = self

    def __call__(self, *arguments: Any) -> Any:
        fixed, rest = arguments[: self.statics], arguments[self.statics :]
        if Kernel.lender is None:
            return _jitted(self.function, fixed)(*rest)
        if (key := (self.name, *fixed)) not in fixed[0].cache:
            fixed[0].cache[key] = self._borrow(Kernel.lender, arguments)
        return fixed[0].cache[key](*rest)

    @classmethod
    def lend(cls, name: str, arguments: tuple, machine_code: bool) -> Any:
        """The kernel for these arguments, in a form that pickles: machine code, or a program to compile."""
        kernel = cls._named[name]
        own, rest = _jitted(kernel.function, arguments[: kernel.statics]), arguments[kernel.statics :]
        if machine_code:
            return serialize(own.lower(*rest).compile())
        return dataclasses.replace(jax.export.export(own, platforms=["cpu"])(*rest), _get_vjp=None)

    def _borrow(self, lender: Callable[..., Any], arguments: tuple) -> Callable[..., Any]:
        try:
            code, inputs, outputs = lender(self.name, arguments, True)
            loaded = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])
            jax.block_until_ready(loaded(*arguments[self.statics :]))
        except jax.errors.JaxRuntimeError:
            # XLA cannot pass on code that it read from its persistent cache, but that cache serves here too.
            return jax.jit(lender(self.name, arguments, False).call, compiler_options=QUICK_COMPILE)
        return loaded
