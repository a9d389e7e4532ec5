"""What the figures show."""

import numpy as np
import pytest
from matplotlib import pyplot

from shooting.results.plots import plot_sweep
from tests.fixtures import SWITCH, failed_runs, level_run, made_run

# The last is pyparsing's, about the calls of an older Matplotlib.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.* deprecated(,| -) use"
)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def test_each_panel_shows_its_own_data():
    pyplot.switch_backend("agg")
    figure = made_run().plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)
    drawn = {title: [line.get_xydata().T for line in axes.lines] for title, axes in panels(figure).items()}
    (t, y), (_, z) = drawn["Output y, and its running peak z"]
    np.testing.assert_allclose([y, z], [t**2, t**2 + 1])
    np.testing.assert_allclose([values for _, values in drawn["Costates"]], [-t, 3 + 0 * t])
    ((t, u),) = drawn["Control"]
    assert SWITCH in t and (u == (t <= 1)).all()
    admissible, inadmissible, lower = drawn["Bracket"]
    np.testing.assert_allclose([admissible, inadmissible], [[[0.05], [4.005]], [[0.2], [4.02]]])
    np.testing.assert_allclose(lower, [[0.2, 0.05], [3.6, 3.9]])


def test_names_are_drawn_as_they_are_written(tmp_path):
    names = (r"$\nonsense{$ cost", "_hidden")
    run = made_run(state_names=names, status="time_limit", message=r"$\frac$")
    figure = run.plot(tmp_path / "run.png")
    assert tuple(text.get_text() for text in panels(figure)["States"].get_legend().get_texts()) == names
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", failed_runs())
def test_a_failed_run_is_drawn_with_its_status(name, tmp_path):
    run = failed_runs()[name]
    assert run.status in run.plot(tmp_path / "run.svg").get_suptitle()
    assert "<svg" in (tmp_path / "run.svg").read_text(encoding="utf-8")


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"cannot draw a \.docx"):
        made_run().plot(tmp_path / "run.docx")


def test_one_parameter_gives_a_sorted_curve(tmp_path):
    x, upper = np.array([3.0, 1.0, 2.0]), np.array([30.0, 10.0, np.nan])
    (axes,) = plot_sweep({r"$\a$": x}, upper - 1, upper, np.isfinite(upper), tmp_path / "curve.png").axes
    np.testing.assert_equal(axes.lines[0].get_xydata(), [[1, 10], [2, np.nan], [3, 30]])
    assert list(axes.lines[2].get_xdata()) == [2]


def test_a_grid_gives_a_heat_map_with_its_hole(tmp_path):
    x, y = np.array([2.0, 1, 3, 1, 2, 3]), np.array([20.0, 10, 10, 20, 10, 20])
    upper = np.where(x + y == 23, np.inf, x + y)
    axes = plot_sweep({"a": x, "b": y}, upper, upper, np.isfinite(upper), tmp_path / "map.png").axes[0]
    assert axes.collections[0].get_array().tolist() == [[11, 12, 13], [21, 22, None]]
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.5, 3.5), (5, 25))


def test_a_distant_failed_row_stretches_no_cell(tmp_path):
    x, y = np.array([1.0, 2, 1, 2, 1]), np.array([1.0, 1, 2, 2, -50])
    upper = np.where(y > 0, x, np.inf)
    axes = plot_sweep({"a": x, "b": y}, upper, upper, y > 0, tmp_path / "map.png").axes[0]
    assert axes.collections[0].get_coordinates()[:, 0, 1].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_scattered_rows_are_drawn_where_they_are(value, tmp_path):
    x, y = np.geomspace(1e-3, 1, 8), np.cos(np.arange(8))
    upper = value * x
    axes = plot_sweep({"a": x, "b": y}, upper, upper, np.isfinite(upper), tmp_path / "map.png").axes[0]
    drawn = axes.lines[0].get_xydata() if np.isnan(value) else axes.collections[0].get_offsets()
    np.testing.assert_allclose(drawn, np.c_[x, y])
    assert axes.get_xscale() == "log"


def test_each_output_and_limit_is_drawn_with_the_times_at_which_it_binds(tmp_path):
    figure = level_run().plot(tmp_path / "run.png")
    assert "plus running cost" in figure.get_suptitle() and "rate = 0.1" in figure.get_suptitle()
    drawn = {title: [line.get_xydata().T for line in axes.lines] for title, axes in panels(figure).items()}
    (t, first), (_, second), (_, z) = drawn["Output y, and the level z"]
    np.testing.assert_allclose([first, second, z], [t**2, abs(3 - 3.5 * t), 4 + 0 * t])
    limits = [values for _, values in drawn["Path limits: each must be at most 0"][:2]]
    np.testing.assert_allclose(limits, [-((t - 1) ** 2), np.minimum(0, t / 1.5 - 1)], atol=1e-12)
    spans = [t[np.isfinite(row)][[0, -1]] for t, row in drawn["When each binds"]]
    np.testing.assert_allclose(spans, [[2, 2], [2, 2], [0.975, 1.025], [1.5, 2]])
    np.testing.assert_allclose(drawn["Bracket"][0], [[1, 3], [4.8, 4.5]])
    np.testing.assert_allclose(drawn["Gap: cost − lower"][0], [[1, 3], [1.2, 0.01]])


@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("known", [0, 1, 3])
def test_a_sweep_is_drawn_whatever_bounds_it_lacks(names, known, tmp_path):
    x = np.arange(1.0, 6)
    upper = np.where(x <= known, 10 * x, [np.inf, np.nan] * 2 + [np.inf])
    axes = plot_sweep(dict.fromkeys(names, x), x - np.inf, upper, x <= known, tmp_path / "s.png").axes[0]
    assert list(axes.lines[-1].get_xdata()) == list(x[known:])
    assert axes.get_xlim()[0] <= 1 and axes.get_xlim()[1] >= 5 and np.isfinite(axes.get_ylim()).all()
