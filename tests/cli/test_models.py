"""MODEL and --set."""

import sys
from pathlib import Path

import numpy as np
import pytest

from shooting.cli.model import load_problem
from shooting.statement.fingerprint import fingerprint
from tests.fixtures.command import peakshoot_fixture  # noqa: F401

MODEL = """\
import numpy as np
import shooting
# décroissance
def make(rate=2.0):
    return shooting.Problem(
        dynamics=lambda t, x, u, p: u - p["rate"] * x + np.linspace(0, 1, 900) @ np.ones(900) * t,
        output=lambda t, x, p: x[0],
        x0=lambda p: [p["start"]],
        horizon=1,
        control_bounds=[(0, 1)],
        params={"rate": rate, "start": 1, "weights": [1, 2]},
    )
problem = make()
"""


@pytest.fixture
def load(tmp_path):
    def load(source, name="", changes=()):
        (tmp_path / "my model.py").write_bytes(source if isinstance(source, bytes) else source.encode())
        return load_problem(f"{tmp_path / 'my model.py'}{name}", changes)

    return load


def test_which_problem_is_meant(load):
    assert load(MODEL + "other = make(3)").params["rate"] == 2
    assert load(MODEL + "other = make(3)", ":other").params["rate"] == 3
    assert load(MODEL + "def later(): return make(4)", ":later").params["rate"] == 4
    assert load(MODEL.replace("problem = make()", "only = make(5)")).params["rate"] == 5
    with pytest.raises(ValueError, match="one of a, b, make"):
        load(MODEL.replace("problem = make()", "a, b = make(), make()"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(MODEL.replace("\n", "\r\n").encode(encoding)).params["rate"] == 2


def test_set_takes_numbers_and_arrays(load):
    params = load(MODEL, changes=["rate=1", " rate = -1e-3", "weights=[3, 4.5]"]).params
    np.testing.assert_equal(dict(params), {"rate": -1e-3, "start": 1, "weights": np.array([3, 4.5])})


def test_the_file_runs_like_an_import_beside_its_neighbours(load, tmp_path, capsys):
    (tmp_path / "nearby.py").write_text("RATE = 7")
    before = list(sys.path)
    script = """
import argparse, dataclasses, nearby
argparse.ArgumentParser().parse_args()
@dataclasses.dataclass
class Setting:
    rate: "float"
print("chatter")
problem = make(Setting(nearby.RATE).rate)
if __name__ == "__main__":
    problem = None
"""
    assert load(MODEL + script).params["rate"] == 7
    assert tuple(capsys.readouterr()) == ("", "chatter\n")
    assert sys.path == before and "nearby" not in sys.modules


def test_a_model_can_be_sent_to_a_worker_that_lacks_its_files(load, tmp_path):
    cloudpickle = pytest.importorskip("ray.cloudpickle")
    (tmp_path / "nearby.py").write_text("def double(x): return 2 * x")
    problem = load("import nearby\n" + MODEL.replace("x[0],", "nearby.double(x[0]),"))
    sent = cloudpickle.dumps(problem)
    (tmp_path / "nearby.py").unlink()
    assert cloudpickle.loads(sent).output(0, [4], {}) == 8


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("x = 1\ndef f(:\n", "", "model.py, line 2: SyntaxError"),
        ("\nimport no_such_package", "", "model.py, line 2: ModuleNotFoundError"),
        ("raise RuntimeError('first\\nsecond')", "", "model.py, line 1: RuntimeError: first"),
        ("import sys\nsys.exit(0)", "", "model.py, line 2: the file exits"),
        ("def f():\n    return 1 / 0", ":f", "model.py, line 2: ZeroDivisionError"),
        ("", "", "defines no 'problem'"),
        ("problem = 3", "", "not a shooting.Problem"),
        ("def f(a): pass", ":f", "f needs arguments"),
        (MODEL, ":problme", "defines no 'problme'; write model.py:NAME with one of problem, make"),
        (MODEL.replace('p["rate"]', 'p["rat"]'), "", "model.py, line 6: dynamics"),
        (MODEL.replace("x[0],", "np.exp(x[0]),"), "", "model.py, line 7: output"),
        ("\0\0\0\0binary", "", "not Python source"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_in_the_file_is_one_line(peakshoot, source, name, message):
    Path("model.py").write_text(source, encoding="utf-8")
    assert message in peakshoot("solve", f"model.py{name}").refusal()


def test_the_fingerprint_follows_the_mathematics_alone(load):
    original = fingerprint(load(MODEL)._model)
    assert fingerprint(load("# moved\n\n" + MODEL.replace("make", "build"))._model) == original
    for old, new in [
        ("u - p", "u + p"),
        ("x[0],", "x[0] * 1.0000000001,"),
        ("horizon=1", "horizon=2"),
        ('[p["start"]]', '[p["start"] ** 2]'),  # the same at the default value
        ("linspace(0, 1, 900)", "linspace(0, 2, 900)"),
    ]:
        assert fingerprint(load(MODEL.replace(old, new))._model) != original


def test_the_fingerprint_covers_a_long_table_of_data(load):
    source = MODEL.replace("x[0],", "x[0] + jnp.interp(t, np.arange(5000.0), DATA),")
    start = "import jax.numpy as jnp\nDATA = jnp.arange(5000.0)"
    assert fingerprint(load(f"{start}\n{source}")._model) != fingerprint(
        load(f"{start}.at[2500].set(0)\n{source}")._model
    )
