"""The results of a sweep: a CSV file that grows as rows finish, and from which a killed sweep resumes.

A row is recognised by its cells, so the file needs no index. What the cells cannot say (the model,
the other parameters and the gap) is kept in a record beside it.
"""

import csv
import io
import json
import math
import os
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from shooting.files.atomic import FilePath, replacing
from shooting.files.cells import csv_line, number_cell
from shooting.tables.table import RESULT_COLUMNS, Table

VERSION = 1
_ADVICE = "choose another --out, or pass --overwrite to start again"


class Outcome(NamedTuple):
    lower: float
    upper: float
    status: str


class Results:
    """The finished rows, by their index in the table."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self.table = path, table
        self.done: dict[int, Outcome] = {}
        self.notes: list[str] = []

    def add(self, index: int, outcome: Outcome) -> None:
        self.done[index] = outcome
        with open(self.path, "ab") as file:
            file.write(self._line(index))

    def rewrite(self) -> None:
        """Put the file in the table's order, without any line that was cut short."""
        with replacing(self.path) as file:
            file.write(_header_line(self.table))
            file.writelines(map(self._line, sorted(self.done)))

    def _line(self, index: int) -> bytes:
        lower, upper, status = self.done[index]
        return csv_line((*self.table.rows[index], number_cell(lower), number_cell(upper), status))


def record_path(path: FilePath) -> Path:
    return Path(f"{os.fspath(path)}.sweep")


@contextmanager
def open_results(
    path: FilePath, table: Table, settings: dict[str, Any], *, overwrite: bool = False
) -> Iterator[Results]:
    """Resume or start the file. `settings` is JSON data: all else that the results depend on."""
    results = Results(Path(path), table)
    if results.path.exists() and not results.path.is_file():
        raise ValueError(f"{path} is not a plain file, which a sweep needs in order to resume")
    with _locked_record(path) as record:
        if results.path.exists() and not overwrite:
            results.done = _read_done(results.path, table)
        results.done = results.done if _is_resumable(results, record.read(), settings) else {}
        # In this order, so that a kill between the two never leaves old rows under new settings.
        results.rewrite()
        if not results.done:
            record.truncate(0)
            record.write(json.dumps({"version": VERSION, "settings": settings}).encode())
            record.flush()
            os.fsync(record.fileno())
        try:
            yield results
        finally:
            results.rewrite()


@contextmanager
def _locked_record(path: FilePath) -> Iterator[BinaryIO]:
    """The lock ends with the process, so a killed sweep leaves none behind."""
    with open(record_path(path), "a+b") as record:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(record, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another sweep is writing {path}; wait, or choose another --out") from None
            except OSError:
                pass  # some network file systems have no locks
        record.seek(0)
        try:
            yield record
        finally:
            if os.fstat(record.fileno()).st_size == 0:
                record.close()
                record_path(path).unlink(missing_ok=True)


def _is_resumable(results: Results, record: bytes, settings: dict[str, Any]) -> bool:
    """Rows made with other settings are an error; rows of unknown origin are set aside."""
    if not results.done:
        return False
    path = results.path
    try:
        stored = json.loads(record)
        version, earlier = int(stored["version"]), dict(stored["settings"])
    except (ValueError, KeyError, TypeError):
        aside = next(p for k in count(1) if not (p := path.with_stem(f"{path.stem}.old{k}")).exists())
        with replacing(aside) as file:
            file.write(path.read_bytes())
        results.notes.append(
            f"{record_path(path)} is missing or damaged, so the model behind the rows of {path} is unknown; "
            f"they are kept in {aside}, and solved again"
        )
        return False
    if version > VERSION:
        raise ValueError(f"{path} was started by a newer release; upgrade peakshoot, or {_ADVICE}")
    for name in [*settings, *earlier]:
        if (was := earlier.get(name)) != (now := settings.get(name)):
            numbers = isinstance(was, float) and isinstance(now, float)
            change = f"{name} = {was}, not {now}" if numbers else f"another {name}"
            raise ValueError(f"{path} holds results for {change}; {_ADVICE}")
    return True


def _header_line(table: Table) -> bytes:
    return csv_line((*table.header, *RESULT_COLUMNS))


def _read_done(path: Path, table: Table) -> dict[int, Outcome]:
    """The rows already in the file. Only the last may be incomplete, since that is all a kill can do."""
    data = path.read_bytes().rstrip(b"\0")  # a power cut can leave zeros at the end
    if _header_line(table).startswith(data):
        return {}
    text = data.decode("utf-8-sig", errors="replace")
    try:
        header, *rows = list(csv.reader(io.StringIO(text, newline=""))) or [[]]
    except csv.Error:
        header, rows = [], []
    if header != [*table.header, *RESULT_COLUMNS]:
        raise ValueError(f"{path} exists, and does not have this table's columns; {_ADVICE}")
    if rows and not (text.endswith(("\n", "\r")) and len(rows[-1]) == len(header)):
        rows.pop()
    waiting: dict[tuple[str, ...], deque[int]] = defaultdict(deque)
    for index, cells in enumerate(table.rows):
        waiting[cells].append(index)
    done = {}
    for number, row in enumerate(rows, start=2):
        if not row:
            continue
        try:
            *given, lower, upper, status = row
            outcome = Outcome(float(lower or math.nan), float(upper or math.nan), status)
            done[waiting[tuple(given)].popleft()] = outcome
        except (ValueError, IndexError):
            raise ValueError(
                f"{path}, row {number}: this is not a result for this table; {_ADVICE}"
            ) from None
    return done
