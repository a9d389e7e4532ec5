"""Write a file so that a reader, or a crash, finds either the old content or all of the new."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # which are no fault of the input


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """An open file that takes the place of `path` when the block ends without an error."""
    if _is_stream(path):
        with naming(path), open(path, "wb") as stream:
            yield stream
        return
    check_writable(path)
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with naming(path), open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """The error of a full disk names no file, or only a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FAULTS:
            error.filename = os.fspath(path)
        raise


def check_writable(path: FilePath) -> None:
    """Raise the `OSError` that writing `path` would, without touching it."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, "it is a folder; give a file name", os.fspath(path))
    if _is_stream(path):
        return
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist; create that first", os.fspath(path))
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise OSError(errno.EACCES, "there is no permission to write there", os.fspath(path))


def _is_stream(path: FilePath) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
