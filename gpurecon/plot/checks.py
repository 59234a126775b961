"""Pictures by which to judge a scan's geometry and its faults."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from gpurecon.plot.images import colour_bar, own_window, panels, set_title

_IN_A_ROW = 3


def residual(scores: np.ndarray, names: tuple[str, ...]) -> Figure:
    """Each channel of a (channels, views, detectors) residual, in standard deviations of the noise."""
    columns = min(len(scores), _IN_A_ROW)
    figure, axes = panels(math.ceil(len(scores) / columns), columns)
    for each, plane, name in zip(axes.flat, scores, names, strict=False):
        shown = each.imshow(plane, cmap="RdBu_r", vmin=-5, vmax=5, aspect="auto", interpolation="nearest")
        each.set(xlabel="detector cell", ylabel="view")
        set_title(each, f"{name}: RMS {np.sqrt(np.mean(plane**2)):.2f}", 9)
    for each in axes.flat[len(scores) :]:
        each.set_axis_off()
    colour_bar(shown, axes, "measured − fitted, over the noise")
    return figure


def sweep(images: Mapping[str, np.ndarray]) -> Figure:
    """Planes side by side, under their labels, in the middle one's window."""
    figure, axes = panels(math.ceil(len(images) / _IN_A_ROW), _IN_A_ROW)
    low, high = own_window(list(images.values())[len(images) // 2])
    for each, (label, plane) in zip(axes.flat, images.items(), strict=False):
        each.imshow(plane, cmap="gray", vmin=low, vmax=high)
        set_title(each, label, 10)
    return figure
