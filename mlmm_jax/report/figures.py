"""What all plots share: a grid of panels, colours, and labels that stay text."""

import math
from typing import Any

import numpy as np

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. In the project\'s folder, run pip install ".[plot]".'
    ) from error

BLUE, ORANGE, GREY = "#1f6fb2", "#d55e00", "#777777"


def plain(label: Any) -> str:
    """Matplotlib would typeset what lies between two dollar signs."""
    text = ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text.replace("$", r"\$")


def grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """A figure of panels that each have the given size in inches."""
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=(max(size[0] * columns, 4.5), size[1] * rows + 0.5),
        squeeze=False,
        layout="constrained",
        **options,
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=4)
    return figure, axes


def wrapped(count: int, most: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """`count` panels, in rows of at most `most`."""
    rows = math.ceil(count / most)
    figure, axes = grid(rows, math.ceil(count / rows), size)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.ravel()[:count]


def scatter(panel: Any, x: Any, y: Any) -> None:
    """Points that stay readable, and files that stay small, when there are many."""
    alpha = float(np.clip(15 / np.sqrt(len(x)), 0.05, 0.8))
    panel.scatter(x, y, s=9, alpha=alpha, color=BLUE, linewidths=0, rasterized=len(x) > 2000)
