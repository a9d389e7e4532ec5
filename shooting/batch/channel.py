"""Messages between a batch and its helper process, in which a problem travels without its functions."""

import io
import pickle
from types import SimpleNamespace
from typing import IO, Any

from shooting.scaled.system import Sizes, System
from shooting.scaled.units import Scaled
from shooting.statement.model import Model, number_slopes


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
        reader.channel = self
        return reader.load()


class _Pickler(pickle.Pickler):
    def persistent_id(self, thing: Any) -> Any:
        return thing.sizes if type(thing) is System else None

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is not Model:
            return NotImplemented
        sizes = {name: value for name, value in vars(thing.equations).items() if isinstance(value, int)}
        bare: Any = SimpleNamespace(**sizes, cache=dict(system=Scaled.of(thing).system))
        return Model, tuple(
            thing._replace(equations=bare, fields=(), breakpoint_field=None, slopes=number_slopes(thing))
        )


class _Unpickler(pickle.Unpickler):
    channel: Channel

    def persistent_load(self, sizes: Sizes) -> System:
        absent: Any = None
        self.channel.system = self.channel.system or System(sizes, *[absent] * 9)
        return self.channel.system
