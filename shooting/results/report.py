"""A run as a table: text for a terminal, HTML for a notebook, and plain data for JSON."""

import json
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from html import escape
from typing import Any

import numpy as np

from shooting.files.archive import plain
from shooting.results.record import Record

# Text headings are ASCII, since printing must not fail on a terminal that has no Greek.
_TEXT_HEADINGS = ("epsilon", "alpha", "lambda2", "z(T)", "peak", "lower", "residual")
_HTML_HEADINGS = ("ε", "α", "λ2", "z(T)", "peak", "lower", "residual")
_STEP_FIELDS = "epsilon alpha lambda1 lambda2 value peak lower admissible residual iterations".split()  # noqa: SIM905
_MAX_SENSITIVITIES = 12


def as_text(run: Record) -> str:
    lines = []
    if run.steps:
        rows = [_TEXT_HEADINGS, *_step_rows(run)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows] + [""]
    return "\n".join(lines + _summary(run))


def as_html(run: Record) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in _step_rows(run))
    table = f"<table><thead>{row('th', _HTML_HEADINGS)}</thead><tbody>{body}</tbody></table>" if body else ""
    # A notebook typesets whatever stands between dollar signs, except in <pre>.
    summary = escape("\n".join(_summary(run)))
    return f'<div>{table}<pre style="white-space: pre-wrap">{summary}</pre></div>'


def as_data(run: Record) -> dict[str, Any]:
    names = ("success", "status", "message", "lower", "upper", "params", "sensitivities")
    steps = [{name: getattr(step, name) for name in _STEP_FIELDS} for step in run.steps]
    return {name: getattr(run, name) for name in names} | {"steps": steps}


def as_json(data: dict[str, Any]) -> str:
    """Strict JSON, in which NaN and infinity become null."""
    return json.dumps(plain(data, lambda _: None), indent=2, allow_nan=False)


def bracket(lower: float, upper: float) -> tuple[str, str]:
    """Both ends, rounded outward so that what is printed is as true as what was computed."""
    digits = _digits(lower, upper, least=10)

    def rounded(value: float, rounding: str) -> str:
        if not math.isfinite(value):
            return str(value)
        short = Context(prec=digits, rounding=rounding).plus(Decimal(repr(float(value))))
        return repr(float(short)).removesuffix(".0")

    return rounded(lower, ROUND_FLOOR), rounded(upper, ROUND_CEILING)


def _digits(lower: float, upper: float, least: int) -> int:
    """Enough significant digits to show three of the gap, however large the output's offset."""
    gap, size = upper - lower, max(abs(lower), abs(upper))
    needed = math.ceil(math.log10(size) - math.log10(gap)) + 3 if 0 < gap < math.inf else least
    return min(17, max(least, needed))


def _step_rows(run: Record) -> list[tuple[str, ...]]:
    wide = f"#.{_digits(run.lower, run.upper, least=8)}g"
    return [
        (
            f"{step.epsilon:.4g}",
            f"{step.alpha:#.4g}",
            f"{step.lambda2:.3e}",
            format(step.value, wide),
            ("" if step.admissible else "*") + format(step.peak, wide),
            format(step.lower, wide),
            f"{step.residual:.1e}",
        )
        for step in run.steps
    ]


def _summary(run: Record) -> list[str]:
    lines = []
    if not all(step.admissible for step in run.steps):
        lines.append("* this step's control misses a budget or a terminal constraint")
    lines.append(f"{run.status}: {run.message}")
    lower, upper = bracket(run.lower, run.upper)
    if math.isfinite(run.lower):
        caveat = "  (holds if the extremal is the global optimum)" if run.steps or run.success else ""
        lines.append(f"lower  {lower}{caveat}")
    if math.isfinite(run.upper):
        lines.append(f"upper  {upper}  (the peak under the returned control)")
    else:
        lines.append("upper  none  (no admissible control was found)")
    if math.isfinite(run.upper - run.lower):
        lines.append(f"gap    {run.upper - run.lower:.2e}")
    for name, value in list(run.sensitivities.items())[:_MAX_SENSITIVITIES]:
        shown = np.array2string(np.ravel(value), threshold=6, formatter={"all": "{:.5g}".format})
        lines.append(f"d optimum / d {name} = {shown if np.ndim(value) else shown[1:-1]}")
    if len(run.sensitivities) > _MAX_SENSITIVITIES:
        lines.append(f"... and {len(run.sensitivities) - _MAX_SENSITIVITIES} more sensitivities")
    return lines
