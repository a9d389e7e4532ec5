"""The README, the manual and the examples run, and the layout keeps its promises."""

import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import shooting
from benchmarks.problems import CASES, SIR_TABLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        if "import pandas" in block:
            pytest.importorskip("pandas")
        exec(compile(block, page.name, "exec"), names)
    runs = [value for value in names.values() if isinstance(value, shooting.Run)]
    assert all(run.success for run in runs)


def test_the_tutorial_runs_and_prints_what_it_shows(capsys):
    def numbers(text):
        return [float(number) for number in re.findall(r"-?\d+\.\d*", text)]

    names, cells = {}, json.loads((ROOT / "examples" / "tutorial.ipynb").read_text("utf-8"))["cells"]
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
        shown = "".join(line for output in cell["outputs"] for line in output.get("text", []))
        assert numbers(capsys.readouterr().out) == pytest.approx(numbers(shown), rel=0.01, abs=0.05)
    run, proved, daily = names["run"], names["certificate"].lower, names["daily"]
    assert run.success and daily.success and names["batch"].success.all()
    assert run.lower - 1e-3 < proved <= run.upper <= daily.peak


def test_every_link_leads_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__"), capsys.readouterr().out

    return run


def test_the_continuation_example_prints_the_papers_table(example):
    rows = [line.split() for line in example("continuation.py")[1].splitlines()[1:6]]
    expected = {epsilon: row[0] for epsilon, row in SIR_TABLE.items()}
    assert {float(row[0]): float(row[3]) for row in rows} == pytest.approx(expected, abs=1e-6)


def test_the_batch_example_draws(example, tmp_path):
    assert "4 reached" in example("batch.py", "2")[1]
    assert (tmp_path / "least-peak.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("name", "case"),
    dict(
        vaccine="sir_with_vaccine",
        reactor="batch_reactor",
        rebound="bryson_denham",
        obstacle="dubins_obstacle",
    ).items(),
)
def test_a_worked_example(example, tmp_path, name, case):
    run = example("worked.py", name)[0]["run"]
    assert run.success and run.upper == pytest.approx(CASES[case].optimum, abs=1e-4 * CASES[case].scale)
    assert (tmp_path / f"{name}.png").exists()


def test_every_public_name_has_a_docstring():
    assert [name for name in shooting.__all__ if not inspect.getdoc(getattr(shooting, name))] == []


def test_the_reference_has_every_public_name_and_the_site_every_page():
    listed = re.findall(
        r"^::: shooting\.(?!models)(?:\w+\.)*(\w+)$",
        (ROOT / "docs" / "reference.md").read_text("utf-8"),
        re.M,
    )
    assert sorted(listed) == sorted(shooting.__all__)
    site = (ROOT / "mkdocs.yml").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f" {page.name}\n" not in site] == []
