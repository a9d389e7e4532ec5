"""Messages between a batch and its helper process, in which a problem travels without its functions."""

import io
import pickle
from typing import IO, Any

from shooting.equations import Equations
from shooting.problem import Problem
from shooting.scaling import Scaled
from shooting.sensitivities import number_slopes
from warmstart.system import System


class Channel:
    """`system` is this end's, and takes the place of the other end's in all that arrives."""

    def __init__(self, source: IO[bytes], sink: IO[bytes], system: System | None = None) -> None:
        self.source, self.sink, self.system = source, sink, system

    def send(self, message: Any) -> None:
        _Pickler(whole := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(message)
        self.sink.write(whole.tell().to_bytes(8) + whole.getvalue())
        self.sink.flush()

    def receive(self) -> Any:
        """It raises if the other end has gone."""
        size = int.from_bytes(self.source.read(8))
        reader = _Unpickler(io.BytesIO(self.source.read(size)))
        reader.system = self.system
        return reader.load()


class _Pickler(pickle.Pickler):
    def persistent_id(self, thing: Any) -> int | None:
        return thing.controls if type(thing) is System else None

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, Problem):
            return NotImplemented
        fields = {name: value for name, value in vars(thing).items() if name.startswith("_")}
        sizes = {
            name: value for name, value in vars(thing._equations).items() if isinstance(value, int | dict)
        }
        fields["_equations"] = sizes | dict(derived=dict(system=Scaled.of(thing).system, compiling=[]))
        return _bare_problem, (fields | dict(params=thing.params, _slopes=number_slopes(thing)),)


class _Unpickler(pickle.Unpickler):
    system: System | None

    def persistent_load(self, controls: int) -> System:
        absent: Any = None
        return self.system or System(absent, absent, absent, absent, absent, controls)


def _bare_problem(fields: dict[str, Any]) -> Problem:
    problem, equations = object.__new__(Problem), object.__new__(Equations)
    vars(equations).update(fields["_equations"])
    problem._set(**fields | dict(_equations=equations))
    return problem
