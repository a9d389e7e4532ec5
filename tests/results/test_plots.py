"""What the figures show."""

import numpy as np
import pytest
from matplotlib import pyplot

from shooting.results.plots import plot_sweep
from tests.fixtures import SWITCH, failed_runs, made_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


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
