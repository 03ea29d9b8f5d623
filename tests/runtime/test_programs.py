"""Compiling, keeping and running programs."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import compilations

import mlmm_jax as mlmm
from mlmm_jax.runtime import programs


def test_64_bits_are_ours_to_scope_and_the_users_to_enable(sleep_fit):
    model = sleep_fit.model
    assert model.deviance(sleep_fit.params) == pytest.approx(sleep_fit.deviance, abs=1e-9)
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(mlmm.ModelError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        jax.grad(model.deviance)(sleep_fit.params)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings")
def test_old_programs_are_released_when_mappings_run_short(monkeypatch):
    def growth(sizes):
        before = Path("/proc/self/maps").read_bytes().count(b"\n")
        for size in sizes:
            assert total(2, np.ones(size)) == 2 * size
        return Path("/proc/self/maps").read_bytes().count(b"\n") - before

    total = programs.program(lambda scale, values: (scale * values).sum())
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_short_of_mappings", lambda: False)
    growth([2])
    kept = growth(range(3, 43))
    monkeypatch.setattr(programs, "_short_of_mappings", lambda: True)
    assert growth(range(43, 83)) < -kept / 2 < 0
    with compilations() as seen:
        growth(range(76, 83))
    assert not seen


def test_the_users_jax_settings_change_no_result(sleep_fit, sleep, monkeypatch):
    want = sleep_fit.simulate(2, seed=5)
    monkeypatch.setattr(programs, "_programs", {})
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.default_prng_impl("rbg"),
        jax.threefry_partitionable(False),
        jax.debug_nans(True),
    ):
        fit = mlmm.fit(sleep_fit.model.formulas, sleep)
        np.testing.assert_allclose(fit.simulate(2, seed=5), want)


def test_values_that_were_masked_or_rounded_on_the_way(sleep_fit):
    model, params = sleep_fit.model, sleep_fit.params
    with pytest.raises(mlmm.ModelError, match="masked"):
        model.deviance(params, y=np.ma.masked_greater(model.y, 400))
    with pytest.warns(mlmm.DataWarning, match="rounded to float32"):
        model.deviance(params, y=jax.numpy.asarray(model.y))
