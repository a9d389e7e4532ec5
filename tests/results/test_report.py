"""The printed table, the notebook table and the JSON."""

import json
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shooting.results import report
from tests.fixtures import failed_runs, level_run, made_run


def strict_json(run):
    return json.loads(report.as_json(report.as_data(run)), parse_constant=pytest.fail)


def test_the_text_has_a_row_for_each_step_and_the_bracket():
    text = repr(made_run())
    header, first, second = (line.split() for line in text.splitlines()[:3])
    assert header == ["epsilon", "alpha", "lambda2", "z(T)", "peak", "lower", "residual"]
    assert list(map(float, second)) == [0.05, 0.25, 400, 3.95, 4.005, 3.9, 1e-7]
    assert first[4].startswith("*4.02") and "* this step's control misses" in text
    assert "lower  3.9  (holds if the extremal is the global optimum)" in text
    assert "upper  4.005" in text and "d optimum / d rate = -0.5" in text
    assert text.isascii()


def test_the_html_is_well_formed_and_shows_text_as_text():
    page = ElementTree.fromstring(made_run(message="<script>&")._repr_html_())
    assert [cell.text for cell in page.iter("th")][:4] == ["ε", "α", "λ2", "z(T)"]
    assert len(page.findall("table/tbody/tr")) == 2
    assert "reached: <script>&" in page.find("pre").text


def test_the_json_has_every_digit():
    data = strict_json(made_run(lower=1 / 3))
    assert (data["success"], data["status"], data["lower"], data["upper"]) == (True, "reached", 1 / 3, 4.005)
    assert data["sensitivities"] == {"rate": -0.5, "weights": [1, 2]}
    assert [(step["epsilon"], step["admissible"]) for step in data["steps"]] == [(0.2, False), (0.05, True)]


@pytest.mark.parametrize("name", failed_runs())
def test_a_failed_run_is_reported(name):
    run = failed_runs()[name]
    assert run.status in repr(run) and run.status in run._repr_html_()
    assert strict_json(run)["success"] is False
    assert strict_json(run)["upper"] == (4.005 if name == "no_costate" else None)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300))
def test_the_printed_bracket_holds_the_computed_one(lower, upper):
    low, high = map(float, report.bracket(lower, upper))
    assert low <= lower and upper <= high
    assert (low, high) == pytest.approx((lower, upper), rel=2e-9)


def test_a_large_offset_does_not_hide_the_gap():
    assert report.bracket(1e9 + 0.125, 1e9 + 0.25) == ("1000000000.125", "1000000000.25")


def test_the_report_gives_the_method_the_peak_and_the_chosen_values():
    run = level_run()
    header, first, second = (line.split() for line in repr(run).splitlines()[:3])
    assert header == ["method", "epsilon", "alpha", "lambda2", "value", "peak", "cost", "lower", "residual"]
    assert (first[0], second[0], second[2], second[7], float(second[6])) == (
        "P3theta",
        "level",
        "-",
        "-inf",
        4.6,
    )
    for text in (repr(run), ElementTree.fromstring(run._repr_html_()).find("pre").text):
        assert "method level" in text and "upper  4.5  (the peak plus the running cost" in text
        assert "peak   4  (and the running cost is 0.5)" in text
        assert "chosen rate = 0.1\nchosen weights = [3 4]" in text
    data = strict_json(run)
    assert (data["method"], data["peak"], data["free"]) == ("level", 4, ["rate", "weights"])
    assert [data["steps"][1][name] for name in ("method", "cost", "alpha", "lower")] == [
        "level",
        4.6,
        None,
        None,
    ]


def test_the_report_leaves_out_what_would_say_nothing():
    assert "alpha" not in repr(level_run(steps=level_run().steps[1:]))
    assert "chosen" not in repr(level_run(upper=float("inf"), _trajectories=None))
    assert "running cost" not in repr(made_run())
