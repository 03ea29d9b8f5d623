"""A formula's functions that make factors, and that choose their contrasts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mlmm_jax._errors import listing
from mlmm_jax.data.table import Column, match_levels, sort_levels
from mlmm_jax.formula.bases import basis_size
from mlmm_jax.formula.values import Context, Contrast, Factor, as_labels, as_list, numbers


def cut(
    context: Context,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor:
    x = numbers(context, x)
    if "edges" not in context.state:
        edges = np.sort(np.array(as_list(breaks), dtype=float))
        if len(edges) == 1:
            edges = np.linspace(x.min(), x.max(), basis_size(edges[0]) + 1)
            edges[[0, -1]] += np.ptp(x) / 1000 * np.array([-1, 1])
        context.state["edges"] = edges
    edges = context.state["edges"]
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(
            f"{listing(np.unique(x[outside]))} lies outside the breaks. Widen them, or set "
            "include.lowest = TRUE."
        )
    spelled = (f"({a:g},{b:g}]" if right else f"[{a:g},{b:g})" for a, b in pairwise(edges))
    names = list(spelled) if labels is None else as_list(labels)
    if len(set(names)) != len(edges) - 1:
        raise ValueError("it needs distinct breaks, and one label for each interval.")
    return Factor(Column("", "factor", codes, np.array(names, dtype=object)).labels(), Contrast())


def factor(
    context: Context,
    x: Any,
    contrasts: Any = None,
    levels: Any = None,
    *,
    labels: Any = None,
    ordered: bool = False,
    contr: Any = None,
    contrast: Any = None,
) -> Factor:
    column, contrasts = as_labels(x), contrasts or contr or contrast
    if isinstance(contrasts, list) and levels is not None:
        labels = levels
    if isinstance(contrasts, list):
        contrasts, levels = None, contrasts
    if contrasts is not None and not isinstance(contrasts, Contrast):
        raise TypeError("contrasts are written as contr.sum or contr.treatment('b').")
    if levels is not None:
        codes, found = column.coded()
        places = match_levels(np.array(levels, dtype=object), found)
        if (places < 0).any():
            raise ValueError(f"levels= leaves out {listing(found[places < 0])}.")
        order = np.argsort(places)
        column = replace(column, values=np.argsort(order)[codes], levels=found[order])
    if labels is not None:
        column = _relabel(context, column, levels, as_list(labels))
    declared = np.array(levels, dtype=object) if levels is not None and labels is None else None
    return Factor(
        column, contrasts or (x.contrast if isinstance(x, Factor) else Contrast()), declared
    )


def _relabel(context: Context, column: Column, levels: Any, names: list[Any]) -> Column:
    """Levels that get the same label merge, as in R."""
    codes, found = column.coded()
    known = context.state.setdefault(
        "levels", np.array(found if levels is None else levels, object)
    )
    if len(names) != len(known):
        raise ValueError(f"labels= needs one label for each of {listing(known)}.")
    if ((places := match_levels(known, found)) < 0).any():
        raise ValueError(f"the fit never saw {listing(found[places < 0])}.")
    distinct = list(dict.fromkeys(names))
    merged = np.array([distinct.index(names[at]) for at in places])
    return Column(column.name, "factor", merged[codes], np.array(distinct, dtype=object)).labels()


def relevel(context: Context, x: Any, ref: Any) -> Factor:
    return Factor(as_labels(x), Contrast("treatment", ref))


def interaction(context: Context, *parts: Any) -> Factor:
    coded = [as_labels(part).coded() for part in parts]
    combinations, codes = np.unique([each for each, _ in coded], axis=1, return_inverse=True)
    names = [
        ".".join(str(levels[at]) for (_, levels), at in zip(coded, combination, strict=True))
        for combination in combinations.T
    ]
    if len(set(names)) < len(names):
        raise ValueError("two combinations have the same name. Write a:b instead.")
    column = Column("", "factor", codes.ravel(), np.array(names, dtype=object))
    return Factor(sort_levels(column), Contrast())


CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "contr.treatment": lambda context, *n, base=None: Contrast(
        "treatment", n[0] if n and base is None else base
    ),
    "Treatment": lambda context, reference=None: Contrast("treatment", reference, 0),
    "contr.SAS": lambda context: Contrast("treatment", -1.0, 0),
    **{
        name: partial(lambda kind, context: Contrast(kind), kind)
        for kind in ("sum", "helmert", "diff", "poly")
        for name in (f"contr.{kind}", kind.title())
    },
}
