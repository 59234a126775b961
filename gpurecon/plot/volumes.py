"""Three orthogonal cuts through volumes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError
from gpurecon.plot.images import (
    Window,
    colour_bar,
    described,
    panels,
    scale_bar,
    shown_unit,
    wrapped,
)
from gpurecon.plot.lettering import verbatim
from gpurecon.storage.windows import object_window


def _volumes(images: Any, channel: int | None, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """For each row of the figure, its label and its (slices, rows, columns) values."""
    given = dict(images) if isinstance(images, Mapping) else {"": images}
    volumes = {}
    for label, image in given.items():
        values = as_host_float32("image", image)
        if values.ndim != 4:
            raise InputError(f"image must be (slices, channels, rows, columns), got {values.shape}")
        count = values.shape[1]
        if channel is not None and not -count <= channel < count:
            raise InputError(f"channel must lie between 0 and {count - 1}, got {channel}")
        if isinstance(images, Mapping):
            volumes[label] = values[:, channel or 0]
        else:
            some = (
                np.unique(np.linspace(0, count - 1, min(count, 8)).round().astype(int))
                if channel is None
                else [channel]
            )
            volumes |= {names[index] if names else f"channel {index}": values[:, index] for index in some}
    return volumes


def cuts(
    images: Any,
    *,
    channel: int | None = None,
    at: tuple[int, int, int] | None = None,
    names: Sequence[str] | None = None,
    window: Window | None = None,
    pixel: float | None = None,
    slice_spacing: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """A figure with three orthogonal cuts through a volume of (slices, channels, rows, columns), or a Result.

    images: one volume, with a row for each channel (at most 8); or {label: volume}, with a row for each.
    channel: show only this one; for several volumes, by default the first.
    at: the (slice, row, column) that the cuts meet in; by default the middle.
    names: of the channels. window: (black, white). unit: the values' own, for the label.
    pixel, slice_spacing: in mm, for the scale bar and the cuts' proportions. z points up.
    """
    if known := described(images):
        names = names or known.names
        pixel = pixel or known.pixel
        slice_spacing = slice_spacing or known.slice_spacing
    volumes = _volumes(images, channel, names)
    aspect = slice_spacing / pixel if pixel and slice_spacing else 1.0
    first = next(iter(volumes.values()))
    z, y, x = at or tuple(size // 2 for size in first.shape)
    if any(
        not 0 <= index < size
        for values in volumes.values()
        for index, size in zip((z, y, x), values.shape, strict=True)
    ):
        raise InputError(f"at must be a (slice, row, column) inside the volume of {first.shape}, got {at}")
    figure, axes = panels(len(volumes), 3)
    for line, (label, values) in zip(axes, volumes.items(), strict=True):
        like = first if isinstance(images, Mapping) else values
        low, high = window or object_window(
            np.concatenate([like[z].ravel(), like[:, y].ravel(), like[:, :, x].ravel()])
        )
        for each, plane in zip(line, (values[z], values[:, y], values[:, :, x]), strict=True):
            axial = each is line[0]
            shown = each.imshow(
                plane,
                cmap="gray",
                vmin=low,
                vmax=high,
                aspect=1 if axial else aspect,
                origin="upper" if axial else "lower",
            )
        line[2].invert_xaxis()  # row 0 has the highest y
        verbatim(line[0].yaxis.label, wrapped(label, 10))
        scale_bar(line[0], values.shape[1:], pixel)
        colour_bar(shown, line, shown_unit(images, unit), 0.85)
    for each, title in zip(
        axes[0], (f"slice {z} (x, y)", f"row {y} (x, z)", f"column {x} (y, z)"), strict=True
    ):
        each.set_title(title, fontsize=10)
    return figure
