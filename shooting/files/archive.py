"""The container of every saved object: one .npz with a versioned JSON header, and no pickle."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from shooting.files.atomic import FilePath, replacing

MAX_BYTES = 512 * 2**20  # of the arrays, once unpacked
MAX_HEADER_BYTES = 8 * 2**20
MAX_ARRAYS = 20_000

_HEADER = "header"
_FORMAT = "peakshoot"
_NUMERIC = "biuf"
_NPY_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
# What zipfile and NumPy raise on bytes that have been changed or cut off.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, TokenError)


class Archive(NamedTuple):
    kind: str
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


class _Refusal(Exception):
    """The rest of a sentence that starts with the file's name."""


_FOREIGN = "is a foreign file, not a run or certificate saved by peakshoot"


def write_archive(
    path: FilePath, kind: str, version: int, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Write exactly `path`, atomically. NumPy values in `header` come back as numbers and lists."""
    members = {name: np.asarray(array) for name, array in arrays.items()}
    if _HEADER in members or any(array.dtype.kind not in _NUMERIC for array in members.values()):
        raise TypeError(f"an archive holds only arrays of numbers, and none named {_HEADER!r}")
    content = plain(header, lambda value: {"$float": repr(value)})  # JSON has no infinity or NaN
    envelope = {"format": _FORMAT, "kind": kind, "version": version, "content": content}
    members[_HEADER] = np.array(json.dumps(envelope, allow_nan=False).encode())
    size = sum(array.nbytes + 256 for array in members.values())
    if excess := _excess(len(members), size, members[_HEADER].nbytes + 256):
        raise ValueError(f"{path} was not written, since it would be oversized: {excess}")
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
        for name, array in members.items():
            with bundle.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: FilePath) -> Archive:
    """Raises a `ValueError` that says whether the file is missing, truncated, foreign or oversized."""
    path = os.fspath(path)
    try:
        _check_file(path)
        with zipfile.ZipFile(path) as bundle:
            return _read_bundle(bundle)
    except _Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except PermissionError:
        raise ValueError(f"{path} cannot be read: permission denied") from None
    except _DAMAGE as error:
        raise ValueError(f"{path} is truncated or damaged; copy or save it again") from error


def _check_file(path: str) -> None:
    if not os.path.exists(path):
        raise _Refusal("is missing: there is no such file")
    if not os.path.isfile(path):
        raise _Refusal("is a folder or a device, not a saved file")
    with open(path, "rb") as file:
        start = file.read(4)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 22))
        end = file.read()
    if not b"PK".startswith(start[:2]):
        raise _Refusal(_FOREIGN)
    # A zip's last record counts its members, so a huge directory is refused before it is parsed.
    count = int.from_bytes(end[10:12], "little") if end.startswith(b"PK\5\6") else 0
    if excess := _excess(count, size, 0):
        raise _Refusal(f"is oversized: {excess}")


def _excess(count: int, size: int, header_size: int) -> str | None:
    if count > MAX_ARRAYS:
        return f"the limit is {MAX_ARRAYS} arrays"
    if size > MAX_BYTES:
        return f"the limit is {MAX_BYTES // 2**20} MiB, unpacked"
    if header_size > MAX_HEADER_BYTES:
        return f"the limit for the header is {MAX_HEADER_BYTES // 2**20} MiB"
    return None


def _read_bundle(bundle: zipfile.ZipFile) -> Archive:
    members = {member.filename.removesuffix(".npy"): member for member in bundle.infolist()}
    if _HEADER not in members:
        raise _Refusal(_FOREIGN)
    size = sum(member.file_size for member in members.values())
    if excess := _excess(len(members), size, members[_HEADER].file_size):
        raise _Refusal(f"is oversized: {excess}")
    text = _read_array(bundle, members.pop(_HEADER), "SU")
    try:
        envelope = json.loads(text.item(), object_hook=_decode)
    except (ValueError, RecursionError):
        raise _Refusal(_FOREIGN) from None
    if not isinstance(envelope, dict) or envelope.get("format") != _FORMAT:
        raise _Refusal(_FOREIGN)
    kind, version, header = (envelope.get(key) for key in ("kind", "version", "content"))
    if not (isinstance(kind, str) and type(version) is int and version >= 1):
        raise _Refusal("is damaged: its header has no kind or version")
    arrays = {name: _read_array(bundle, member, _NUMERIC) for name, member in members.items()}
    return Archive(kind, version, header if isinstance(header, dict) else {}, arrays)


def _read_array(bundle: zipfile.ZipFile, member: zipfile.ZipInfo, kinds: str) -> np.ndarray:
    """Unlike `numpy.load`, this allocates what the member holds, not what its own header claims."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise _Refusal(_FOREIGN)
    with bundle.open(member) as file:
        stream = io.BytesIO(file.read(member.file_size))
    read_header = _NPY_HEADERS.get(np.lib.format.read_magic(stream))
    if read_header is None:
        raise _Refusal(_FOREIGN)
    shape, _, dtype = read_header(stream)
    if dtype.kind not in kinds:
        raise _Refusal(_FOREIGN + ("; it holds pickled objects" if dtype.hasobject else ""))
    claimed = math.prod(shape) * dtype.itemsize
    if excess := _excess(0, claimed, 0):
        raise _Refusal(f"is oversized: {excess}")
    if claimed != member.file_size - stream.tell():
        raise EOFError(member.filename)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def plain(value: Any, non_finite: Callable[[float], Any]) -> Any:
    """As the dicts, lists and numbers of JSON."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, non_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, non_finite) for item in value]
    return non_finite(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decode(record: dict[str, Any]) -> Any:
    special = len(record) == 1 and record.get("$float") in ("inf", "-inf", "nan")
    return float(record["$float"]) if special else record
