"""Likelihood-ratio tests between fits."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mlmm_jax._errors import ConvergenceWarning, ModelError, check_count, warn
from mlmm_jax.api.fit import Fit
from mlmm_jax.design import arguments
from mlmm_jax.optimize import status
from mlmm_jax.results import nesting, resampling
from mlmm_jax.results.fitting import SAME_OPTIMUM


def compare(*fits: Fit, bootstrap: int = 0, seed: int | None = 0) -> pd.DataFrame:
    """Compare fits of the same rows by AIC, BIC and likelihood-ratio tests.

    REML fits whose fixed parts differ are refitted by ML first, with a `DataWarning`.

    Parameters
    ----------
    *fits
        Two or more.
    bootstrap
        How many data sets to draw from each smaller model, for a parametric bootstrap p-value.
    seed
        For the bootstrap.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, indexed by its place in the call, from fewest parameters to most. Each
        is tested against the row above. `note` says where the χ² reference does not hold.

    Examples
    --------
    >>> data = mlmm.datasets.load("sleepstudy")
    >>> apart = mlmm.fit("Reaction ~ Days + (Days || Subject)", data)
    >>> joint = mlmm.fit("Reaction ~ Days + (Days | Subject)", data)
    >>> mlmm.compare(apart, joint).p_value.round(2).tolist()
    [nan, 0.84]
    """
    check_count("bootstrap", bootstrap, 0)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError("compare takes two or more fits, as in compare(smaller, larger).")
    first = fits[0]
    for at, fit in enumerate(fits):
        if not nesting.same_values(first._design, fit._design):
            raise ModelError(
                f"Fits 0 and {at} are of different rows or responses ({first.nobs} and {fit.nobs} "
                "values), so their likelihoods do not compare. Fit both to the same rows, in the "
                "same order; a missing covariate drops rows from one model only."
            )
    restricted = [fit.model.reml for fit in fits]
    refitted = any(restricted) and not (
        all(restricted) and all(nesting.same_fixed(first._design, fit._design) for fit in fits[1:])
    )
    if refitted:
        warn("The fits were refitted by ML: REML deviances compare only with the same fixed part.")
        fits = tuple(fit._by_ml for fit in fits)
    if failed := [at for at, fit in enumerate(fits) if not fit.converged]:
        raise ModelError(f"Fit {failed[0]} did not converge, so its deviance cannot be compared.")

    order = sorted(range(len(fits)), key=lambda at: fits[at]._parameters)
    tests = [_test(fits[a], fits[b], bootstrap, seed) for a, b in pairwise(order)]
    rows = []
    for at, test in zip(order, [{}, *tests], strict=True):
        fit = fits[at]
        notes = ["refitted by ML"] * (refitted and restricted[at]) + test.pop("notes", [])
        measures = {name: getattr(fit, name) for name in ("aic", "bic", "loglik", "deviance")}
        rows.append({"parameters": fit._parameters, **measures, **test, "note": "; ".join(notes)})
    columns = ["parameters", *measures, "statistic", "df", "p_value"]
    columns += ["bootstrap_p_value"] * bool(bootstrap)
    return pd.DataFrame(rows, pd.Index(order, name="fit"), [*columns, "note"])


def _test(small: Fit, large: Fit, count: int, seed: int | None) -> dict[str, Any]:
    df, statistic = large._parameters - small._parameters, small.deviance - large.deviance
    relation = nesting.relate(small._design, large._design)
    if not relation.nested or df == 0:
        return {"notes": ["no test: not nested" if not relation.nested else "no test: same model"]}
    if statistic < -SAME_OPTIMUM:
        return {"notes": ["no test: this fit is at a local optimum; try starts=25"]}
    statistic = max(statistic, 0.0)
    notes = ["null on the boundary: p_value is conservative"] * relation.boundary
    test = {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic), "notes": notes}
    if count:
        designs, truth = [small._design, large._design], small._solution.optimum
        null, full = resampling.bootstrap(
            designs[0], truth, designs, count, arguments.seed_of(seed)
        )
        converged = (null.status == status.CONVERGED) & (full.status == status.CONVERGED)
        if failed := int((~converged).sum()):
            notes.append(f"{failed} of {count} bootstrap fits failed")
            warn(f"{notes[-1]} and were left out.", ConvergenceWarning)
        drawn = (null.deviance - full.deviance)[converged]
        test["bootstrap_p_value"] = (1 + np.sum(drawn >= statistic - 1e-6)) / (1 + len(drawn))
    return test
