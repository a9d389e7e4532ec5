"""From a trace of one row to a function over a table, by way of llvmlite."""

import ctypes
import os
import re
from functools import cache
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float

from shooting.runtime.native.arrays import Writer
from shooting.runtime.native.elementary import definition
from shooting.runtime.native.scalars import Code, text

LANES = int(os.environ.get("LANES", 4))
OPT = int(os.environ.get("OPT", 0))

_FRAME = """define void @rows(ptr %shared, ptr %carried, ptr %table, ptr %results, i64 %count) nounwind {{
start:
br label %row
row:
%k = phi i64 [0, %start], [%next, %{last}]
%own = getelementptr [{inputs} x V], ptr %table, i64 %k
%out = getelementptr [{outputs} x V], ptr %results, i64 %k
{body}
%next = add i64 %k, 1
%more = icmp slt i64 %next, %count
br i1 %more, label %row, label %end
end:
ret void
}}"""


class Native:
    """The trace takes three vectors: the shared one, what is carried from row to row, and the row's own.

    It gives what is carried on, and the row's results. The code runs without Python's lock.
    """

    def __init__(self, trace: ClosedJaxpr) -> None:
        sizes = shared, carried, inputs = [kind.size for kind in trace.in_avals]  # type: ignore[attr-defined]
        self.lanes, code = 1 if carried else LANES, Code()
        names = [
            np.array([f"%{source}.{k}" for k in range(n)], object)
            for source, n in zip(("shared", "carried", "own"), sizes, strict=True)
        ]
        with np.errstate(all="ignore"):
            onward, results = Writer(code).run(trace, names)
        self.outputs = len(results)
        for target, values in (("carried", onward), ("out", results)):
            for k, value in enumerate(values):
                code.lines.append(
                    f"store V {text(value)}, ptr {code.emit(f'getelementptr V, ptr %{target}, i64 {k}')}, align 8"
                )
        body = "\n".join(code.lines)
        loads = [_load(*at) for at in dict.fromkeys(re.findall(r"%(shared|carried|own)\.(\d+)", body))]
        source = _FRAME.format(
            last=code.block, inputs=inputs, outputs=self.outputs, body="\n".join([*loads, body])
        )
        source = "\n".join([source, *map(definition, sorted(set(re.findall(r"@each_(\w+)", source))))])
        self._engine = _engine(source, self.lanes)
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
        self._rows = kind(self._engine.get_function_address("rows"))

    def __call__(
        self, shared: Any, carried: Any, table: Float[np.ndarray, "rows inputs"]
    ) -> tuple[Any, Float[np.ndarray, "rows outputs"]]:
        (count, inputs), lanes = table.shape, self.lanes
        blocks = -(-count // lanes)
        table = table.take(np.arange(blocks * lanes), axis=0, mode="clip").reshape(blocks, lanes, inputs)
        results = np.empty((blocks, self.outputs, lanes))
        arrays = [np.array(a, float, order="C") for a in (shared, carried, table.mT)]
        if count:
            self._rows(*(a.ctypes.data for a in (*arrays, results)), blocks)
        return arrays[1], results.mT.reshape(blocks * lanes, self.outputs)[:count]


def _load(source: str, k: str) -> str:
    name, kind = f"%{source}.{k}", "double" if source == "shared" else "V"
    address = f"{name}.at = getelementptr {kind}, ptr %{source}, i64 {k}\n"
    if source != "shared":
        return f"{address}{name} = load V, ptr {name}.at, align 8"
    one = f"{name}.one = load <1 x double>, ptr {name}.at, align 8\n"
    return f"{address}{one}{name} = shufflevector <1 x double> {name}.one, <1 x double> poison, N zeroinitializer"


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def _engine(source: str, lanes: int) -> Any:
    llvm = _llvm()
    types = dict(V="double", I="i64", N="i32", B="i1")
    words = {key: f"<{lanes} x {kind}>" for key, kind in types.items()} | dict(
        W=f"v{lanes}f64", M=f"v{lanes}i1"
    )
    for key, word in words.items():
        source = source.replace(key, word)
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=OPT, jit=True
    )
    module, passes = llvm.parse_assembly(source, llvm.create_context()), llvm.create_new_module_pass_manager()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
