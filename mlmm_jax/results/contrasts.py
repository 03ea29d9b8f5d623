"""Tables of contrasts among marginal means."""

from collections.abc import Hashable, Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, check_choice, listing, warn
from mlmm_jax.data.table import match_levels
from mlmm_jax.design.parts import Design
from mlmm_jax.inference import hypothesis, multiplicity
from mlmm_jax.inference.solution import Solution
from mlmm_jax.results import fixed, means

KINDS = ("pairwise", "reference", "consecutive")
# A contrast whose columns cancel to this share of their size is exactly zero.
_CANCELLED = 1e-13


def _place(levels: list[str], given: Any) -> int:
    label = " ".join(map(str, given)) if isinstance(given, tuple | list) else given
    place = match_levels(np.array(levels, dtype=object), np.fromiter([label], object))[0]
    if place < 0:
        raise ModelError(f"{given!r} is not a level. The levels are {listing(levels, 30)}.")
    return int(place)


def _own_weights(levels: list[str], name: Hashable, given: Any) -> np.ndarray:
    given = (
        given.to_dict()
        if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
        else given
    )
    try:
        if isinstance(given, Mapping):
            found = np.zeros(len(levels))
            found[[_place(levels, key) for key in given]] = list(given.values())
        else:
            found = np.array(given, dtype=float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.shape != (len(levels),) or not np.isfinite(found).all() or not found.any():
        raise ModelError(
            f"The contrast {name!r} needs a weight for each of {listing(levels, 30)}, not all "
            "zero: a list in that order, or a dict by level."
        )
    return found


def _weights(
    levels: list[str], kind: Any, reference: Any, sign: str
) -> tuple[list[Hashable], np.ndarray]:
    """The contrasts' names, and their (contrasts, levels) weights."""
    count = len(levels)
    if isinstance(kind, Mapping):
        return list(kind), np.array([_own_weights(levels, *pair) for pair in kind.items()])
    if count < 2:
        raise ModelError(
            f"There is only one value to compare, {listing(levels)}. For a covariate, give two or "
            "more in at, or use means(slope=...)."
        )
    _limits.check(
        count * (count - 1) // 2 if kind == "pairwise" else count,
        _limits.CONTRASTS,
        "contrasts",
        "Use by, or at.",
    )
    base = 0 if reference is None else _place(levels, reference)
    pairs = [(at, base) for at in range(count) if at != base]
    if kind != "reference":
        pairs = (
            list(combinations(range(count), 2))
            if kind == "pairwise"
            else [x[::-1] for x in pairwise(range(count))]
        )
    found = np.zeros((len(pairs), count))
    np.put_along_axis(found, np.array(pairs), np.array([[1.0, -1.0]]), 1)
    return [f"{levels[a]} {sign} {levels[b]}" for a, b in pairs], found


def _adjustment(kind: Any, adjust: str | None, reference: Any, joint: bool) -> str:
    if not (isinstance(kind, Mapping) and kind):
        check_choice("kind", kind, KINDS)
    if reference is not None and kind != "reference":
        raise ModelError("reference= goes with kind='reference'.")
    if adjust is None:
        return "none" if joint else "tukey" if kind == "pairwise" else "dunnett"
    adjust = adjust.lower() if isinstance(adjust, str) else adjust
    check_choice("adjust", adjust, multiplicity.ADJUSTMENTS[2 * bool(joint) :])
    if adjust == "tukey" and kind != "pairwise":
        raise ModelError("Tukey's adjustment is for kind='pairwise'. Use adjust='dunnett'.")
    return adjust


def contrasts(
    design: Design,
    solution: Solution,
    request: means.Request,
    kind: Any,
    adjust: str | None,
    reference: Any,
    joint: bool,
) -> pd.DataFrame:
    method = _adjustment(kind, adjust, reference, joint)
    factors, by, found, notes = means.grids(design, request)
    if not factors:
        raise ModelError("contrasts needs the factor whose levels it compares.")
    against, parts, keys = fixed.reference(solution, request.df), [], []
    together: dict[tuple[Hashable, ...], list[np.ndarray]] = {}
    for place, (cells, columns, offset) in found.items():
        response = design.responses[place]
        back = None if joint else means.logarithm(response, request.scale)
        if back and back.shift:
            warn(f"For {response.name!r}, the ratios are of the response plus {back.shift:g}.")
        groups = list(dict.fromkeys(cell[len(factors) :] for cell in cells))
        levels = [" ".join(map(str, x[: len(factors)])) for x in cells[: len(cells) // len(groups)]]
        names, weights = _weights(levels, kind, reference, "/" if back else "-")
        _limits.check(len(names) * len(groups), _limits.CONTRASTS, "contrasts", "Use fewer levels.")
        if method == "dunnett":
            _limits.check(
                len(names), _limits.DUNNETT_CONTRASTS, "contrasts in a family", "Use adjust='holm'."
            )
        own = [(*group, name) for group in groups for name in names]
        by_group = columns.reshape(len(groups), len(levels), -1)
        combined = weights @ by_group
        combined *= np.abs(combined) > _CANCELLED * (np.abs(weights) @ np.abs(by_group))
        spelled = [" ".join(map(str, key)) for key in own]
        rows = means.over_all_effects(design, place, combined.reshape(len(own), -1), spelled)
        offset = (offset.reshape(len(groups), -1) @ weights.T).ravel()
        if joint:
            if np.abs(offset).max() > _CANCELLED * np.abs(found[place].offset).max():
                raise ModelError(
                    f"An offset of {response.name!r} differs by level, so there is no joint test."
                )
            for key, row in zip(own, rows, strict=True):
                together.setdefault(key, []).append(row)
            continue
        keys += [(response.name, *key) for key in own]
        for family in np.arange(len(own)).reshape(len(groups), -1):
            tests = means.t_tests(solution, against, rows[family], offset[family], request.level)
            _adjust(
                tests,
                method,
                request.level,
                len(levels),
                rows[family] @ solution.rows.fixed_transform,
                against,
            )
            parts.append(means.unlogged(tests, back.rate, 0.0) if back else tests)
    if joint:
        return means.table(
            [_joint(solution, against, together, method)], list(together), [*by, "contrast"], notes
        )
    return means.table(parts, keys, ["response", *by, "contrast"], notes)


def _adjust(
    tests: dict[str, np.ndarray],
    method: str,
    level: float,
    count: int,
    rows: np.ndarray,
    against: hypothesis.Reference,
) -> None:
    tests["p_value"], reach = multiplicity.adjust(
        method, tests, level, count, lambda own: rows[own] @ against.tested_vcov @ rows[own].T
    )
    tests["conf_low"], tests["conf_high"] = (
        tests["estimate"] + x * reach * tests["std_error"] for x in (-1, 1)
    )


def _joint(
    solution: Solution,
    against: hypothesis.Reference,
    together: dict[tuple[Hashable, ...], list[np.ndarray]],
    method: str,
) -> dict[str, np.ndarray]:
    def test(rows: np.ndarray) -> list[float]:
        if np.isnan(rows).any() or not rows.any():
            return [np.nan, len(rows), np.nan, np.nan]
        return list(map(float, fixed.f_test(solution, against, rows[rows.any(1)])))

    values = np.array([test(np.array(rows)) for rows in together.values()])
    found = dict(zip(hypothesis.FTest._fields, values.T, strict=True))
    for group in dict.fromkeys(key[:-1] for key in together):
        own = np.array([key[:-1] == group for key in together])
        family = {"p_value": found["p_value"][own], "df": found["df_den"][own]}
        found["p_value"][own] = multiplicity.adjust(method, family, 0.95, 0, np.diag)[0]
    return found | {"df_num": found["df_num"].astype(int)}
