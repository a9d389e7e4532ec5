"""LLVM instructions on scalars, each in several lanes. Integers and truths are held as doubles too."""

import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

Value = float | str  # a number that is known now, or the name of a register
Scalars = Any  # a NumPy array of those

MOST_LINES, MOST_OPERATIONS = 40_000, 400_000  # past these, XLA's loops over arrays do better
ARITHMETIC = dict(add="add", sub="subtract", mul="multiply", div="divide", rem="fmod")  # with NumPy's names
ORDER = dict(lt="less", le="less_equal", gt="greater", ge="greater_equal", eq="equal", ne="not_equal")
INTRINSIC = dict(
    abs="fabs", max="maximum", min="minimum", sqrt="sqrt", floor="floor", ceil="ceil", trunc="trunc"
)
LIBRARY = "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "pow", "exp2", "log2"
OPERATIONS = (
    ARITHMETIC | ORDER | INTRINSIC | {name: name for name in (*LIBRARY, "exp", "expm1", "log", "log1p")}
)


class Unsuited(Exception):
    """The trace is too large, or has an operation that is not known here."""


class Code:
    """The body of one function. Its text names types by the capitals in `machine.py`."""

    def __init__(self, lanes: int = 1) -> None:
        self.tables: dict[tuple[Value, ...], str] = {}  # the name of each constant one
        self.lines: list[str] = []
        self.known: dict[str, str] = {}  # the register that holds the result of each instruction
        self.lanes, self.block, self.operations = lanes, "row", 0

    def emit(self, instruction: str) -> str:
        if (name := self.known.get(instruction)) is None:
            self.known[instruction] = name = f"%r{len(self.lines)}"
            self.lines.append(f"{name} = {instruction}")
        return name

    def each(self, name: str, *arrays: Scalars) -> Scalars:
        self.operations += np.broadcast(*arrays).size
        if self.operations > MOST_OPERATIONS or len(self.lines) > MOST_LINES:
            raise Unsuited("its size")
        return np.frompyfunc(self.select if name == "select" else partial(self.apply, name), len(arrays), 1)(
            *arrays
        )

    def apply(self, name: str, *values: Any) -> Value:
        """Known numbers are worked out now. A known 0 is an absent term, even beside an infinity."""
        a, b = values[0], values[-1]
        if not (isinstance(a, str) or isinstance(b, str)):
            return float(getattr(np, OPERATIONS[name])(*values))
        if name in ORDER:
            bits = self.emit(f"fcmp {'u' if name == 'ne' else 'o'}{name} V {text(a)}, {text(b)}")
            number = self.emit(f"select B {bits}, V {text(1.0)}, V {text(0.0)}")
            self.known[_nonzero(number)] = bits
            return number
        if name not in ARITHMETIC:
            function = f"llvm.{INTRINSIC[name]}.W" if name in INTRINSIC else f"each_{name}"
            return self.emit(f"call V @{function}({', '.join(f'V {text(value)}' for value in values)})")
        if name in ("add", "mul") and (not isinstance(a, str) or (isinstance(b, str) and b < a)):
            a, b = b, a
        if (name == "mul" and b == 0) or (name == "div" and a == 0):
            return 0.0
        if name != "rem" and b == (name in ("mul", "div")):
            return a
        return self.emit(f"f{name} V {text(a)}, {text(b)}")

    def select(self, truth: Value, if_true: Value, if_false: Value) -> Value:
        if not isinstance(truth, str) or if_true == if_false:
            return if_true if truth else if_false
        return self.emit(f"select B {self.emit(_nonzero(truth))}, V {text(if_true)}, V {text(if_false)}")

    def lookup(self, table: tuple[Value, ...], index: str) -> str | None:
        """The nearest entry of a table that lies in memory: a constant one, or a run of the shared vector."""
        first, do, pick, last = (
            str(table[0]).removeprefix("%shared."),
            self.apply,
            self.select,
            len(table) - 1.0,
        )
        if not any(isinstance(entry, str) for entry in table):
            base = self.tables.setdefault(table, f"@table{len(self.tables)}")
        elif first.isdigit() and table == tuple(f"%shared.{int(first) + k}" for k in range(len(table))):
            base = self.emit(f"getelementptr double, ptr %shared, i64 {first}")
        else:
            return None
        within = pick(do("ge", index, 0.0), pick(do("le", index, last), index, last), 0.0)  # even from NaN
        places, result = (
            self.emit(f"getelementptr double, ptr {base}, I {self.emit(f'fptosi V {within} to I')}"),
            "poison",
        )
        for lane in range(self.lanes):
            entry = self.emit(f"load double, ptr {self.emit(f'extractelement P {places}, i32 {lane}')}")
            result = self.emit(f"insertelement V {result}, double {entry}, i32 {lane}")
        return result

    def loop(
        self, first: Sequence[Value], going: Callable[..., Value], step: Callable[..., Any]
    ) -> list[str]:
        """It runs until no lane is `going`, and a lane that has finished keeps its values."""
        label, entry, outside = f"loop{len(self.lines)}", self.block, dict(self.known)
        carried = [f"%{label}_{k}" for k in range(len(first))]
        self.lines += [f"br label %{label}", f"{label}:", ""]
        heading, self.block = len(self.lines) - 1, label
        active = going(carried)
        some = self.emit(f"call i1 @llvm.vector.reduce.or.M(B {self.emit(_nonzero(active))})")
        self.lines += [f"br i1 {some}, label %{label}.step, label %{label}.end", f"{label}.step:"]
        self.block = f"{label}.step"
        following = list(map(partial(self.select, active), step(carried), carried))
        self.lines[heading] = "\n".join(
            f"{name} = phi V [{text(a)}, %{entry}], [{text(b)}, %{self.block}]"
            for name, a, b in zip(carried, first, following, strict=True)
        )
        self.lines += [f"br label %{label}", f"{label}.end:"]
        self.block, self.known = f"{label}.end", outside
        return carried


def scalars(numbers: Any) -> Scalars:
    return np.asarray(numbers).astype(float, casting="same_kind").astype(object)


def text(value: Value) -> str:
    return value if isinstance(value, str) else f"splat ({double(value)})"


def double(number: Value) -> str:
    return f"double 0x{struct.pack('>d', number).hex()}"


def _nonzero(value: Value) -> str:
    return f"fcmp une V {text(value)}, zeroinitializer"
