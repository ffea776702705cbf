import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastem
from fastem import Curve
from tests import support

PRIOR = support.random_prior(8, 3)
H = support.draw(PRIOR, 60)


def sweep(*curves, **options):
    return fastem.sweep(H, curves=curves, **{"snr_db": [0, 10], "pilots": 4, "progress": False} | options)


def theirs(r, receiver):
    found = fastem.Estimator(PRIOR, receiver).solve(r)
    r[:] = 0
    return found.h, found.err_var


def test_a_function_is_measured_as_ours():
    result = sweep(Curve("mine", method=theirs), Curve("ours", PRIOR), bits_per_symbol=2)
    for name in ("nmse_db", "nmse_margin_db", "ber", "sum_rate"):
        np.testing.assert_allclose(*(result.where(label=label).column(name) for label in ("mine", "ours")), rtol=1e-5)


def test_a_function_runs_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    curve = Curve("mine", method=lambda r, receiver: r.mean(axis=1))
    with distributed.Client(processes=False, dashboard_address=None) as client:
        assert sweep(curve, client=client).column("nmse_db") == sweep(curve).column("nmse_db")


@pytest.mark.parametrize("spoil", [lambda h: h[1:], lambda h: h * np.nan, abs])
def test_a_wrong_result_names_the_curve_and_keeps_what_has_finished(spoil):
    def late(r, receiver):
        return spoil(r[:, 0]) if receiver.noise_var < 0.5 else r[:, 0]

    with pytest.raises(ValueError, match="curve 'mine' at 10 dB") as caught:
        sweep(Curve("ours", PRIOR), Curve("mine", method=late))
    assert caught.value.finished.column("label") == ["ours", "ours", "mine"]


def test_a_function_is_cached_only_under_its_version(tmp_path):
    calls = []
    for version in (None, None, "a", "a", "b"):
        sweep(Curve("mine", method=lambda r, _, v=version: calls.append(v) or r[:, 0], version=version), cache=tmp_path)
    assert calls == [None] * 4 + ["a"] * 2 + ["b"] * 2


def test_rows_and_curves_are_told_apart(tmp_path):
    def finer(receiver):
        return receiver.replace(quantizer=fastem.Quantizer.uniform(3, 1 + receiver.noise_var))

    curves = Curve("a", PRIOR), Curve("a", PRIOR, receiver=finer), Curve("a", PRIOR, options={"max_iter": 1})
    result = sweep(*curves, pilots=[fastem.spiral_pilots(4), np.ones(4)])
    assert len({(row["snr_db"], row["pilots"], row["receiver"], row["variant"]) for row in result}) == 12
    assert max(result.where(receiver="3 bit", snr_db=10).column("nmse_db")) < min(
        result.where(receiver="").column("nmse_db")
    )
    assert [len(line.get_xdata()) for line in (result + result).plot().lines] == [2] * 12
    result.to_csv(tmp_path / "wide.csv", wide="nmse_db")
    head, *lines = csv.reader((text := (tmp_path / "wide.csv").read_text()).splitlines())
    assert len(set(head)) == 7 and '"' not in text and result.column("ber") == [None] * 12
    np.testing.assert_allclose(np.array(lines, float)[:, 1:].T.ravel(), result.column("nmse_db"), rtol=1e-5)


def test_figures_are_fit_for_a_paper(tmp_path):
    result = sweep(*(Curve(f"{i} " + "long/" * 18, method=lambda r, _: r[:, 0]) for i in range(14)), pilots=[2, 4])
    panels = result.plot(tmp_path / "p.pdf")
    figure, (left, right) = panels[0].figure, panels
    assert [axes.get_title() for axes in panels] == ["P=2", "P=4"] and b"/Type3" not in (
        tmp_path / "p.pdf"
    ).read_bytes()
    assert [line.get_color() for line in left.lines] == [line.get_color() for line in right.lines]
    figure.draw_without_rendering()
    assert all(figure.bbox.contains(*corner) for corner in figure.legends[0].get_window_extent().corners())
    assert left.get_position().width * figure.get_figwidth() > 3
    axes = Figure().subplots()
    assert result.where(n_pilots=2).plot(ax=axes) is axes and len(axes.get_legend_handles_labels()[1]) == 14


def test_a_priors_picture_shows_its_angle():
    steering = np.exp(1j * np.pi * 0.5 * np.arange(16))
    prior = fastem.GaussianMixture.from_covariances([1.0], [np.outer(steering, steering.conj()) + 0.01 * np.eye(16)])
    (row,) = prior.plot().axes[0].images[0].get_array()
    assert 2 * row.argmax() / len(row) - 1 == 0.5
