"""Read numbers written with a decimal point or a decimal comma, and never guess between them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MARKS = (".", ",")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?P<gap>[{group} '’])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: str) -> dict[str, str]:
    """For each decimal mark under which `text` is a finite number, that number as Python writes it."""
    if not text.isascii():
        text = "".join(map(_ascii_form, text))
    text = text.strip().removeprefix("'")  # which spreadsheets put before a number kept as text
    found = {}
    for mark, pattern in _PATTERNS.items():
        if len(text) <= 400 and (match := pattern.fullmatch(text)):
            plain = text.replace(match["gap"] or " ", "").replace(",", ".").removeprefix("+")
            if math.isfinite(float(plain)):
                found[mark] = plain
    return found


def _ascii_form(character: str) -> str:
    # Not all of Unicode's compatibility forms, which would turn 10² into 102.
    if character.isspace() or unicodedata.east_asian_width(character) == "F":
        return unicodedata.normalize("NFKC", character)
    return "-" if character in "−–" else character


class Convention:
    """What the cells that can be read in only one way say about those, like 1,250, that have two."""

    def __init__(self, cells: Iterable[str], usual: str | None, given: str | None) -> None:
        """`usual` is the decimal mark to assume without evidence; `given` is the user's word on it."""
        self._given = given
        shown, self._grouped = set(), False
        for cell in cells:
            if len(found := readings(cell)) == 1:
                (mark,) = found
                shown.add(mark)
                self._grouped |= any(other in cell for other in MARKS if other != mark)
        self._mark = shown.pop() if len(shown) == 1 else None if shown else usual

    def read(self, cell: str) -> str:
        """The number in `cell` as Python writes it, or a `ValueError` that says what to do."""
        found = readings(cell)
        if not found:
            raise ValueError(_why_not(cell))
        if self._given:
            if self._given not in found:
                raise ValueError(f"{cell!r:.40} is not a number with the decimal mark {self._given!r}")
            return found[self._given]
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        # Dropping a mark multiplies by 1000, so it takes proof that this table groups its digits.
        if self._mark and (self._mark in cell or self._grouped):
            return found[self._mark]
        raise ValueError(
            f"{cell!r} is ambiguous: pass --decimal point if it means {float(found['.']):g}, "
            f"or --decimal comma if it means {float(found[',']):g}"
        )


def _why_not(cell: str) -> str:
    if not cell:
        return "the cell is empty; fill it in, or delete the row"
    if cell.endswith("%"):
        return f"{cell!r:.40} is a percentage; write the plain number that the model takes"
    return f"{cell!r:.40} is not a finite number; write one such as 0.25 or 1e-3, with no unit"
