"""Pictures by which to judge a scan's geometry and its faults."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from gpurecon.plot.images import Window, colour_bar, panels, set_title
from gpurecon.storage.windows import object_window

_IN_A_ROW = 3


def residual(scores: np.ndarray, names: tuple[str, ...], title: str) -> Figure:
    """Each channel of a (channels, views, detectors) residual, in standard deviations of the noise."""
    columns = min(len(scores), _IN_A_ROW)
    figure, axes = panels(math.ceil(len(scores) / columns), columns)
    for each, plane, name in zip(axes.flat, scores, names, strict=False):
        shown = each.imshow(plane, cmap="RdBu_r", vmin=-5, vmax=5, aspect="auto", interpolation="nearest")
        each.set(xlabel="detector cell", ylabel="view")
        set_title(each, name, 9)
    for each in axes.flat[len(scores) :]:
        each.set_axis_off()
    figure.suptitle(title, fontsize=11)
    colour_bar(shown, axes, "measured − fitted, over the noise")
    return figure


def sweep(images: Mapping[str, np.ndarray], chosen: str, window: Window | None) -> Figure:
    """Planes side by side under their labels, in the window of the chosen one, which is framed."""
    figure, axes = panels(math.ceil(len(images) / _IN_A_ROW), _IN_A_ROW)
    low, high = window or object_window(images[chosen])
    for each, (label, plane) in zip(axes.flat, images.items(), strict=False):
        each.imshow(plane, cmap="gray", vmin=low, vmax=high)
        set_title(each, f"chosen: {label}" if label == chosen else label, 8)
        if label == chosen:
            each.title.set_fontweight("bold")
            each.spines[:].set(color="darkorange", linewidth=4)
    for each in axes.flat[len(images) :]:
        each.set_axis_off()
    return figure
