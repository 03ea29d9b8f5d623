"""The summary and the plots."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mlmm_jax as mlmm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_summary_has_lme4s_figures_in_its_order(sleep_fit):
    text = " ".join(str(sleep_fit).split())
    parts = [
        "18 Subject",
        "REML deviance 1743.63",
        "Intercept 24.74",
        "Residual Reaction 25.59",
        "0.066",
        "Days 10.47 1.546 17.0 6.77",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_names_stay_text_in_html_and_plots(sleep):
    name = r"<script>$\bad$"
    fit = mlmm.fit(f"`{name}` ~ Days + (Days | Subject)", sleep.rename(columns={"Reaction": name}))
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    figure = fit.plot.random_effects()
    figure.savefig(io.BytesIO())
    assert r"\$" in figure.axes[0].get_title()


def test_plots_show_the_fit(growth_fit):
    plot = growth_fit.plot
    points = plot.residuals().axes[3].collections[0].get_offsets()
    assert_allclose(
        points, np.c_[growth_fit.fitted().height, growth_fit.residuals("pearson").height]
    )
    modes = growth_fit.random_effects["id"].iloc[:, 1]
    assert_allclose(plot.random_effects().axes[1].lines[0].get_xdata(), np.sort(modes))
    assert_allclose(
        plot.correlation().axes[0].images[0].get_array(), growth_fit.random_correlation["id"]
    )
    estimates = growth_fit.fixed_effects.xs("sex", level="term").estimate
    assert_allclose(plot.coefficients().axes[1].lines[1].get_xdata(), estimates)


def test_plots_of_subjects_profiles_and_influence(sleep_fit, sleep):
    plot = sleep_fit.plot
    measured, own, _ = plot.trajectories("Days", groups=[309, 330]).axes[0].lines
    assert_allclose(measured.get_ydata(), sleep.Reaction[10:20])
    assert_allclose(own.get_ydata(), sleep_fit.fitted().Reaction[10:20])
    limits = plot.profiles("sigma(Reaction)").axes[0].lines[2].get_xdata()[[1, -2]]
    assert_allclose(limits, [22.8983, 28.8580], rtol=1e-4)
    top = plot.influence().axes[1].get_yticklabels()[-1].get_text()
    assert top == str(sleep_fit.influence()["cooks_distance"].idxmax())
    with pytest.raises(mlmm.ModelError, match="Did you mean 'Days'"):
        plot.trajectories("day")


def test_trajectories_of_series_run_along_the_visits(sleep):
    data = sleep.assign(visit=sleep.Days.map("day {}".format))
    fit = mlmm.fit("Reaction ~ Days + (1 | Subject)", data, repeated="ar1(visit | Subject)")
    panel = fit.plot.trajectories("visit", groups=[309]).axes[0]
    assert [x.get_text() for x in panel.get_xticklabels()] == list(data.visit[:10])
    assert_allclose(panel.lines[1].get_ydata(), fit.fitted().Reaction[10:20])
