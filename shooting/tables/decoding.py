"""Turn the bytes of a text file into text, in whichever encoding it was saved."""

import codecs
import re
from typing import NamedTuple

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
# Other scripts read as cp1252 give long runs of accented letters, or symbols inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7f\s]{4}|[£¥¹³¼¾¯¬¦¤ƒ†‡ˆ‰][^\W\d]{2}|[^\W\d][¹¼½¾¿¡¯¬¦¤]")
_CYRILLIC_WORD = re.compile(r"[«№]?([А-ЯЁЄІЇ]?[а-яёєії]*|[А-ЯЁЄІЇ]{1,3})[\d_»–—]*")


class Decoded(NamedTuple):
    text: str  # with "\n" ending each line
    guess: str | None  # the code page, when nothing in the file says which it is


def decode(data: bytes, encoding: str | None = None) -> Decoded:
    """Raises a `ValueError` that reads on from the file's name."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("is a workbook or an archive, not text; save it as CSV")
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    chosen = declared or _unmarked_unicode(data)
    guess = None
    if chosen is None:
        chosen = guess = _guess_code_page(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"cannot be read as {chosen!r}: name an encoding such as cp1252") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise ValueError(f"is not valid {chosen} at line {line}; save it again as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # DOS tools end a file with Ctrl-Z
    if "\0" in text:
        raise ValueError("is not a text file; save it as UTF-8 text")
    return Decoded(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess)


def _unmarked_unicode(data: bytes) -> str | None:
    start = data[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 + 2 * min(even, odd):  # the high bytes of digits and commas
        return "utf-16-be" if even > odd else "utf-16-le"
    # UTF-8 with a stray byte is still UTF-8, and is better refused than garbled throughout.
    text = data.decode("utf-8", errors="ignore")
    invalid, accented = len(data) - len(text.encode()), len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if accented >= 2 * invalid else None


def _guess_code_page(data: bytes) -> str:
    """Western or Cyrillic if that reads well: a detector has too little to go on in a few labels."""
    sample = b" ".join(word for word in re.split(rb"[\s,;]+", data[:1_000_000]) if not word.isascii())
    western, cyrillic = (sample.decode(page, errors="replace") for page in ("cp1252", "cp1251"))
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return "cp1252"
    if all(_CYRILLIC_WORD.fullmatch(word) for word in re.findall(r"\w*[^\0-\x7f]\w*", cyrillic)):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "latin-1" if best is None else best.encoding
