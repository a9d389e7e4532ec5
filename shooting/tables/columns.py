"""Match the names in a table's header to a model's parameters."""

import re
import unicodedata
from collections.abc import Collection


def parameters_named(heading: str, parameters: Collection[str]) -> list[str]:
    """The parameters that `heading` names. Letter case counts only where it tells two apart."""
    if heading in parameters:
        return [heading]
    heading = unicodedata.normalize("NFKC", heading).lstrip("# ")  # numpy.savetxt comments its header
    if heading in parameters:
        return [heading]
    folded = heading.casefold()
    return [name for name in parameters if unicodedata.normalize("NFKC", name).casefold() == folded]


def is_misspelling(heading: str, parameter: str) -> bool:
    """Whether they differ only by a slip of the keys, punctuation, accents, or a unit in brackets."""
    given, wanted = "".join(_words(re.split(r"(?<=.)[(\[]", heading[:200])[0])), "".join(_words(parameter))
    # Among short names one letter is the whole difference, as in k1 and k2.
    slips = 0 if len(wanted) < 4 else 1 if len(wanted) < 8 else 2
    return bool(given) and _within(given, wanted, slips)


def mentions(heading: str, parameter: str) -> bool:
    """Whether `heading` is the parameter's name with other words, as in "budget days"."""
    wanted = " ".join(_words(parameter))
    return len(wanted) > 2 and f" {wanted} " in f" {' '.join(_words(heading[:200]))} "


def _words(name: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", name).casefold()
    return re.findall(r"[^\W_]+", "".join(_spelt(c) for c in letters if not unicodedata.combining(c)))


def _spelt(letter: str) -> str:
    name = unicodedata.name(letter, "")
    greek = name.startswith("GREEK SMALL LETTER")
    return name.split()[-1].lower().replace("lamda", "lambda") if greek else letter


def _within(a: str, b: str, slips: int) -> bool:
    """A slip adds, drops or changes a letter, or swaps two neighbours."""
    if a == b or not slips or abs(len(a) - len(b)) > slips:
        return a == b
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    mended = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])]
    if a[:2] == b[:2][::-1]:
        mended.append((a[2:], b[2:]))
    return any(_within(*pair, slips - 1) for pair in mended)
