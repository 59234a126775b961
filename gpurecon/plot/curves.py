"""Values against iteration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpurecon.plot.lettering import verbatim
from gpurecon.result import Result


def convergence(curves: Any, *, label: str = "relative change") -> Figure:
    """Values against iteration: {name: values}, where a `Result` stands for the changes in its history."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in (curves if isinstance(curves, Mapping) else {"": curves}).items():
        values = [record.change for record in curve.history] if isinstance(curve, Result) else curve
        axes.semilogy(np.arange(1, len(values) + 1), values, label=name)
    axes.set_xlabel("iteration")
    verbatim(axes.yaxis.label, label)
    axes.grid(alpha=0.3, which="both")
    if isinstance(curves, Mapping):
        for text, name in zip(axes.legend(axes.lines, ["."] * len(curves)).get_texts(), curves, strict=True):
            verbatim(text, name)
    return figure
