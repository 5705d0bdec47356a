import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import reobserve
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.figures.fonts import fit_fonts
from reobserve.analytics.model.system import System
from reobserve.workflows.reporting.plots import run_figure, write_plot
from support.command import ROOT

NAMES = ["_a", r"$\bad{$", "水位<b>"]


@pytest.fixture(scope="module")
def run():
    system = System.from_matrices(np.eye(3, k=1) + np.eye(3, k=-2) > 0, np.eye(3), sensors=NAMES, name=r"$\frac$")
    return json.loads(json.dumps(simulate(system, steps=30, trials=20, offline=[r"$\bad{$"], repair=True).to_dict()))


def test_the_figure_draws_the_runs_numbers_under_the_users_names(run):
    figure = run_figure(run)
    (axes,) = figure.axes
    assert axes.get_yscale() == "log"
    assert [text.get_text() for text in axes.get_legend().get_texts()][:4] == [*run["sensors"], "centralised filter"]
    drawn = np.transpose([line.get_ydata() for line in axes.lines[:3]])
    np.testing.assert_array_equal(drawn, np.array(run["expected_mse"], dtype=float))
    assert [line.get_xdata()[0] for line in axes.lines[4:]] == [9.5, 19.5]
    assert "synthetic weights" in figure.get_suptitle()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".SVG", b"<?xml"), (".pdf", b"%PDF")])
def test_awkward_names_are_written_in_each_format(run, tmp_path, suffix, start):
    assert write_plot(run, tmp_path / f"run{suffix}").read_bytes().startswith(start)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{"steps": 1, "trials": 0}, {"trials": 1}, {"trials": 2, "fail_at": 3}])
def test_short_crowded_and_diverging_runs_are_drawn(tmp_path, settings):
    system = System.from_matrices([[50.0]], np.ones((12, 1)))
    run = simulate(system, gain="one-step", failed=system.sensors.names, **settings)
    assert imread(write_plot(run.to_dict(), tmp_path / "run.png")).std() > 0


@pytest.mark.parametrize(
    ("name", "message"), [("run.txt", r"\.png"), ("no/run.png", "does not exist"), ("d.png", "written")]
)
def test_a_bad_file_name_is_refused(run, tmp_path, name, message):
    (tmp_path / "d.png").mkdir()
    with pytest.raises(InputError, match=message):
        write_plot(run, tmp_path / name)


def test_a_letter_gets_a_font_that_has_it_or_a_note(tmp_path):
    """Of Matplotlib's own fonts only STIX has the first letter, and no font has one that Unicode leaves private."""
    figure = Figure()
    text = figure.text(0, 0, "\u210a \U0010fffd")
    assert fit_fonts(figure) == "\U0010fffd" and len(text.get_fontfamily()) == 2
    system, heard = System.from_matrices([[0.5]], [[1.0]]), []
    write_plot(simulate(system, steps=5, trials=1).to_dict(), tmp_path / "run.png", "\U0010fffd", heard.append)
    assert len(heard) == 1 and "No installed font has" in heard[0]


def test_results_that_have_a_picture_plot_it():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    system = reobserve.load(ROOT / "examples/paper")
    hit, placed = reobserve.accuracy(system, ["beta1"]), reobserve.place(system, budget=2, objective="accuracy")
    bars = hit.plot().axes[0]
    assert [label.get_text() for label in bars.get_yticklabels()] == [change.state for change in hit.worst]
    assert [1 + bar.get_width() for bar in bars.patches] == pytest.approx([change.ratio for change in hit.worst])
    assert reobserve.accuracy(system).plot().axes[0].lines[0].get_ydata().tolist() == sorted(hit.before)
    assert placed.plot().axes[0].lines[0].get_ydata().tolist() == [100 * point.deviation for point in placed.curve]
    traffic = reobserve.plan_traffic(system, 1.5)
    assert traffic.plot().axes[0].lines[1].get_ydata().tolist() == [point.ratio for point in traffic.curve]
    estimates = reobserve.estimate(system, ROOT / "examples/paper/readings.csv")
    assert estimates.plot(["beta1"]).axes[0].lines[0].get_ydata().tolist() == estimates.stand_in[:, 1].tolist()
    assert reobserve.simulate(system, steps=5, trials=2).plot().axes[0].get_yscale() == "log"
    pyplot.close("all")
    with pytest.raises(InputError, match="nobody"):
        estimates.plot(["nobody"])
    assert not pyplot.get_fignums()
