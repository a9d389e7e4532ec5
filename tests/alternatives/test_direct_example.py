import runpy
from pathlib import Path

import pytest

from benchmarks.problems import CASES, SIR_LP, SIR_TABLE

SCRIPT = Path(__file__).parents[2] / "examples" / "reproduce_paper.py"


def test_the_paper_is_reproduced(tmp_path, capsys):
    assert runpy.run_path(str(SCRIPT))["main"](["--quick", "--figures", str(tmp_path)]) == 0
    blocks = capsys.readouterr().out.split("\nTable ")[1:]
    tables = {int(block[0]): [line.split() for line in block.splitlines()[2:]] for block in blocks}
    assert list(tables) == [1, 2, 3, 4, 5, 6, 7]
    assert float(tables[1][0][2]) == 9 / 4
    assert [float(row[2]) for row in tables[2]] == pytest.approx([9 / 4] * 5, rel=1e-5)
    assert float(tables[5][0][2]) == pytest.approx(CASES["sir"].optimum, rel=1e-3)
    assert float(tables[6][0][2]) == pytest.approx(SIR_TABLE[0.1][0], rel=1e-3)
    assert float(tables[7][0][2]) == pytest.approx(SIR_LP[10][0], rel=1e-3)
    figures = list(tmp_path.glob("*.png"))
    assert len(figures) == 8
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
