"""Named states and controls, a start time, and pandas."""

import dataclasses
import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import shooting
from shooting import Problem, ProblemError
from shooting.batch import Batch
from shooting.batch.results import unsolved_run
from shooting.boundary import for_user, public
from shooting.statement.fingerprint import fingerprint
from tests.fixtures import level_run, made_run

# From t0 the inflow is 2 − (t − 10), and the pump takes 1. The level peaks at t = 11, at (11 − t0)²/2.
TANK = dict(
    dynamics=lambda t, x, u, p: {"clock": 1, "level": 12 - t - u["pump"]},
    output=lambda t, x, p: x["level"],
    x0=lambda p: {"level": 0, "clock": p["t0"]},
    start_time=lambda p: p["t0"],
    horizon=13,
    control_bounds={"pump": (0, 1)},
    params={"t0": 10.0},
)
NAMED = TANK | dict(x0={"level": 0, "clock": 10}, start_time=10)


@pytest.fixture(scope="module")
def tank():
    problem = Problem(**TANK)
    return problem, shooting.solve(problem, gap=1e-3)


def test_a_run_has_the_problems_names_and_times_and_keeps_them_in_a_file(tank, tmp_path):
    tank[1].save(tmp_path / "run.npz")
    t = np.linspace(10, 10.9, 4)
    for run in (tank[1], shooting.load(tmp_path / "run.npz")):
        assert run.success and run.lower <= 0.5 <= run.upper + 1e-9 < 0.503
        assert (run.state_names, run.control_names) == (("level", "clock"), ("pump",))
        for result in (run, run.steps[-1]):
            assert list(result.state(t)) == list(result.costate(t)) == ["level", "clock"]
            assert result.state(t)["clock"] == pytest.approx(t)
            assert result.output(t) == pytest.approx(0.5 - (11 - t) ** 2 / 2, abs=3e-3)
            assert result.control(10.2) == pytest.approx({"pump": 1}, abs=1e-2)
        assert run.sensitivities["t0"] == pytest.approx(-1, abs=2e-2)
    run.to_csv(tmp_path / "run.csv")
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert table["time"] == pytest.approx(table["clock"]) and table["time"][[0, -1]].tolist() == [10, 13]


def test_each_row_of_a_batch_has_its_own_start(tank):
    batch = shooting.solve_batch(tank[0], {"t0": [9.5, 14]}, gap=1e-3)
    assert batch.upper[0] == pytest.approx(1.125, abs=3e-3) and "later than start_time" in batch[1].message
    assert batch[0].state(9.7)["clock"] == pytest.approx(9.7)


def test_a_named_run_guides_a_certificate(tank):
    certificate = shooting.certify(*tank, time_limit=600)
    assert 0.49 < certificate.lower <= 0.5 and certificate.upper == tank[1].upper
    assert not shooting.verify(tank[0].with_params(t0=10.5), certificate)


def test_the_solver_gets_arrays_and_times_from_0(tank):
    problem, run = tank
    seen = public(lambda problem, start=None, times=None: [start, times])
    assert seen(problem, start=run)[0].state(0.5)[1] == pytest.approx(10.5)
    assert seen(problem, start=lambda t: {"pump": t})[0](0.5).tolist() == [10.5]
    x, u = seen(problem, start=lambda t: ({"clock": t, "level": 3}, {"pump": 1}))[0](0.5)
    assert (x.tolist(), u.tolist()) == ([3, 10.5], [1])
    assert seen(problem, times=[10, 12])[1].tolist() == [0, 2]
    with pytest.raises(ProblemError, match="start.* 'pmup', which is not in control_bounds; did you mean"):
        shooting.solve(problem, start=lambda t: {"pmup": 1})
    assert list(next(shooting.continuation(problem, start=run)).control(11)) == ["pump"]
    assert pickle.loads(pickle.dumps(shooting.solve)) is shooting.solve


def test_names_make_the_same_model_as_arrays():
    def stated(x0, bounds, x, u, pack):
        return Problem(
            dynamics=lambda t, s, c, p: pack(s[x[1]], c[u]),
            output=lambda t, s, c, p: s[x[0]],
            x0=x0,
            horizon=1,
            control_bounds=bounds,
        )._model

    arrays = stated([1, 2], [(0, 1)], (0, 1), 0, lambda *rates: rates)
    named = stated({"z": 1, "a": 2}, {"f": (0, 1)}, "za", "f", lambda z, a: {"a": a, "z": z})
    assert named.extensions == arrays.extensions == []  # neither output reads the control that it is given
    for model in (arrays, named):
        assert model.equations.dynamics(0, model.numbers.x0, [7], []).tolist() == [2, 7]


def test_times_are_counted_from_the_start_wherever_it_is():
    model = Problem(**NAMED | dict(start_time=-5, horizon=-1, breakpoints=[-4, -2]))._model
    assert (model.numbers.horizon, model.breakpoints.tolist()) == (4, [1, 3])
    later = Problem(**NAMED | dict(start_time=-4, horizon=0, breakpoints=[-3, -1]))._model
    assert fingerprint(model) != fingerprint(later)
    moving = Problem(**TANK | dict(breakpoints=[11])).with_params(t0=8)._model
    assert (moving.numbers.horizon, moving.breakpoints.tolist()) == (5, [3])
    # The control's switch is narrower than the spacing of floats there.
    far = for_user(Problem(**NAMED | dict(start_time=1e11, horizon=1e11 + 2))._model, made_run())
    assert far.control(1e11 + np.array([0.5, 1, 2]))["pump"].tolist() == [1, 0, 0]


BAD = [
    (dict(dynamics=lambda t, x, u, p: {"level": 0}), "dynamics.* nothing for 'clock'"),
    (dict(dynamics=lambda t, x, u, p: {"levle": 0, "clock": 1}), "'levle', .* did you mean 'level'"),
    (dict(dynamics=lambda t, x, u, p: [0, 1]), "x0 is a dict, so return one too"),
    (dict(dynamics=lambda t, x, u, p: {"level": jnp.ones(2), "clock": []}), r"shape \(2,\) for 'level'"),
    (dict(output=lambda t, x, p: x["Level"]), "output.* reads 'Level', .* did you mean 'level'"),
    (dict(output=lambda t, x, p: x["pump"]), r"write u\['pump'\]"),
    (dict(output=lambda t, x, p: x[0]), r"read it like x\['level'\]"),
    (dict(output=lambda t, x, p: -x), r"read it like x\['level'\]"),
    (dict(output=lambda t, x, p: [t * name for name in x]), r"read it like x\['level'\]"),
    (dict(control_bounds=[(0, 1)]), "reads an array by name"),
    (dict(x0=[0, 0]), "returned a dict; return a list, or give x0 as a dict"),
    (dict(x0={0: 1.0}), "x0 must have a string as the key"),
    (dict(x0={"level": [0, 1]}), "x0.'level'. must be one number"),
    (dict(x0={"level": lambda p: 0}), "make all of x0 one"),
    (dict(control_bounds={"pump": 1}), "control_bounds.'pump'. must be a pair"),
    (dict(state_names=["a", "b"]), "state_names differs from the keys"),
    (dict(start_time=13), "horizon is the final time"),
    (dict(start_time=np.nan), "start_time holds NaN"),
    (dict(start_time=np.datetime64("2024")), "start_time holds a date"),
    (dict(horizon=np.timedelta64(20, "D")), "horizon holds a time span"),
    (dict(start_time=lambda p: float(p["t0"])), "start_time.p. cannot be traced"),
    (dict(start_time=lambda p: p["t0"], free={"t0": (9, 11)}), "start_time.p. reads a free parameter"),
    (dict(output=lambda t, x, p: 1 / (t - 10)), "output gives NaN or infinity at t = 10,"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_a_malformed_use(change, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**NAMED | change)


def test_a_run_as_a_data_frame():
    pytest.importorskip("pandas")
    frame = level_run().to_frame([0.5, 2])
    assert frame[["time", "height", "thrust", "output[1]"]].to_numpy().tolist() == [
        [0.5, 0.25, 1, 1.25],
        [2, 4, 0, 4],
    ]
    assert made_run().to_frame()["time"].is_monotonic_increasing


def test_a_batch_takes_and_gives_a_data_frame(monkeypatch):
    pandas = pytest.importorskip("pandas")

    def on_cores(problem, models, standard):
        yield from ((k, made_run(upper=m.params["w"].sum(), params=m.params)) for k, m in enumerate(models))

    monkeypatch.setattr("shooting.batch.rows.on_cores", on_cores)
    problem = Problem(**NAMED | dict(params={"upper": 0, "w": [0, 0]}))
    rows = pandas.DataFrame({"case": ["b", "a"], "upper": [1, None], "w": [[1, 2], [3, 4]]})
    frame = shooting.solve_batch(problem, rows.set_index("case"), backend="cpu").to_frame()
    assert frame.loc["b", ["upper_", "w[0]", "w[1]", "upper", "success"]].tolist() == [1, 1, 2, 3, True]
    assert frame["status"].to_dict() == {"b": "reached", "a": "invalid"}
    assert shooting.solve_batch(problem, {"upper": []}).to_frame().empty
    for wrong, message in [
        (rows, r"rows.set_index\('case'\)"),
        (rows[["upper", "upper"]], "several columns named 'upper'"),
        (pandas.DataFrame({"upper": pandas.date_range("2024", periods=2, tz="UTC")}), "holds a date"),
        (pandas.DataFrame({"upper": pandas.to_timedelta([1], unit="D")}), "holds a time span"),
    ]:
        with pytest.raises(ProblemError, match=message):
            shooting.solve_batch(problem, wrong)
    lost = dataclasses.replace(unsolved_run(problem._model, {}, "invalid", ""), free=("upper",))
    chosen = Batch([level_run(params={"upper": 5.0}, free=("upper",)), lost]).to_frame()
    np.testing.assert_equal(chosen[["upper_", "peak"]].to_numpy(), [[5, 4], [np.nan, np.nan]])


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        made_run().to_frame()
