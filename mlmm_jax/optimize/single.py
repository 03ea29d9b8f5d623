"""One fit, by the program that answers soonest.

On data of ordinary size, compiling costs far more than fitting. So the fixed columns are padded to
a set width and REML is passed as data: one quickly compiled program then serves every fixed part.
Large data, and a model that is fitted again and again, earn a fully optimised one of their own.
So do L-BFGS and EM, whose hundreds of steps would cost more in the shared program than a compile.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.optimize.solve import Optimum, Start, fit_rows
from mlmm_jax.runtime.programs import program

# Fixed columns for one response, and for each of several. Wider models double it until they fit.
_WIDTH_ALONE, _WIDTH_EACH = 32, 24
_MOST_WIDTH = 256
_MOST_ROWS = 26_000
# Multiplications in a step's largest product, past which the padding costs more than a compile.
_MOST_WORK = 1.5e9
# A model earns its own program after this many fits, fewer the more rows each has to read.
_FEWEST_FITS, _MOST_FITS, _ROWS_TO_EARN = 3, 100, 8_000
_MOST_REMEMBERED = 10_000
_STEPS = 10

_shared = program(fit_rows, static=2, quick=True, task="fitting")
_own = program(fit_rows, static=2, task="fitting")
_fits: Counter[Hashable] = Counter()


class Widened(NamedTuple):
    structure: Structure
    rows: Rows
    places: np.ndarray  # of the model's own fixed columns


def _width(structure: Structure, narrowest: int = 0) -> int:
    most = max(Counter(structure.fixed_owner).values(), default=0)
    width = narrowest or (_WIDTH_ALONE if structure.responses == 1 else _WIDTH_EACH)
    while width < most:
        width *= 2
    return width


def is_ordinary(structure: Structure, rows: Rows) -> bool:
    fixed = _width(structure) * structure.responses
    work = (fixed * structure.random_size) ** 2 * len(rows.layout.bin_subgroup)
    if structure.detailed:
        work += len(rows.y) * structure.responses * structure.relative_size * fixed**2
    small = len(rows.y) <= _MOST_ROWS and fixed <= _MOST_WIDTH and work <= _MOST_WORK
    return small and not structure.approximate


def widen(structure: Structure, rows: Rows, narrowest: int = 0) -> Widened:
    """The same model, with the sizes that every fixed part shares."""
    width, size = _width(structure, narrowest), structure.random_size
    owner = np.array(structure.fixed_owner, dtype=int)
    places = owner * width + np.arange(len(owner)) - np.searchsorted(owner, owner)
    padded = tuple(np.arange(structure.responses).repeat(width).tolist())
    columns = np.zeros((size + len(padded), len(rows.y)))
    columns[np.r_[:size, size + places]] = rows.columns
    transform = np.zeros((len(padded),) * 2)
    transform[np.ix_(places, places)] = rows.fixed_transform
    return Widened(
        replace(structure, fixed_owner=padded, reml=True, widened=True),
        rows._replace(columns=columns, fixed_transform=transform),
        places,
    )


def with_slopes(structure: Structure) -> Structure:
    """REML's terms give Satterthwaite's slopes on the way, under ML too."""
    return replace(structure, reml=True)


def _narrow(optimum: Optimum, places: np.ndarray) -> Optimum:
    square, curvature = (..., places[:, None], places), optimum.curvature
    assert curvature is not None and curvature.slopes is not None
    curvature = curvature._replace(slopes=curvature.slopes[square])
    return optimum._replace(
        beta=optimum.beta[places], vcov=optimum.vcov[square], curvature=curvature
    )


def _has_earned_a_program(model: Hashable, structure: Structure, rows: Rows) -> bool:
    if len(_fits) > _MOST_REMEMBERED:
        _fits.clear()
    count = int(rows.layout.filled[0])
    _fits[key := hash((model, structure, count))] += 1
    # Structured residuals read the rows at every step, and not once.
    count *= _STEPS if structure.detailed else 1
    return _fits[key] > np.clip(_ROWS_TO_EARN / count, _FEWEST_FITS, _MOST_FITS)


def fit_single(
    structure: Structure, optimizer: str, rows: Rows, start: Start, model: Hashable = None
) -> Optimum:
    """`model` names what is fitted, so that repeats can be counted. None counts nothing."""
    if structure.approximate and start.exact is None:
        start = start._replace(exact=np.False_)
    if (
        optimizer != "newton"
        or (model is not None and _has_earned_a_program(model, structure, rows))
        or not is_ordinary(structure, rows)
    ):
        return _own(
            with_slopes(structure) if structure.detailed else structure,
            optimizer,
            rows,
            None,
            start,
        )
    wide = widen(structure, rows)
    return _narrow(_shared(wide.structure, optimizer, wide.rows, None, start), wide.places)
