"""Compiled functions, whose code can be lent to a process that does not have the model."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

# XLA's older CPU code generator compiles these many small kernels in half the time, and they run as fast.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}


def compiled(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit`, with the arguments at the positions `static` held fixed."""
    return jax.jit(function, static_argnums=static, compiler_options=QUICK_COMPILE)


class Kernel:
    """A `compiled` function whose first `statics` arguments are fixed, and settle the others' shapes."""

    _named: ClassVar[dict[str, "Kernel"]] = {}
    lender: ClassVar[Callable[..., Any] | None] = None  # calls `lend` in the process that has the model

    def __init__(self, function: Callable[..., Any], statics: int = 1, name: str | None = None) -> None:
        self.name, self.statics = name or function.__name__, statics
        self._own = compiled(function, *range(statics))
        self._borrowed: dict[tuple, Callable[..., Any]] = {}
        self._named[self.name] = self

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.lender is None:
            return self._own(*arguments)
        if (fixed := arguments[: self.statics]) not in self._borrowed:
            self._borrowed[fixed] = self._borrow(Kernel.lender, arguments)
        return self._borrowed[fixed](*arguments[self.statics :])

    @classmethod
    def lend(cls, name: str, arguments: tuple, machine_code: bool) -> Any:
        """The kernel for these arguments, in a form that pickles: machine code, or a program to compile."""
        own = cls._named[name]._own
        if machine_code:
            return serialize(own.lower(*arguments).compile())
        return dataclasses.replace(jax.export.export(own, platforms=["cpu"])(*arguments), _get_vjp=None)

    @classmethod
    def forget_borrowed(cls) -> None:
        """A borrower cannot tell one model from the next."""
        for kernel in cls._named.values():
            kernel._borrowed.clear()

    def _borrow(self, lender: Callable[..., Any], arguments: tuple) -> Callable[..., Any]:
        try:
            code, inputs, outputs = lender(self.name, arguments, True)
            loaded = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])
            jax.block_until_ready(loaded(*arguments[self.statics :]))
        except jax.errors.JaxRuntimeError:
            # XLA cannot pass on code that it read from its persistent cache, but that cache serves here too.
            return compiled(lender(self.name, arguments, False).call)
        return loaded
