"""Panels of channels, maps and sinograms."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_choice
from gpurecon.materials import MaterialMaps
from gpurecon.notebook import Shown
from gpurecon.plot.lettering import verbatim
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.storage.image import Image, channel_labels
from gpurecon.storage.windows import map_peak, object_window
from gpurecon.storage.zarr import Volume

Window = tuple[float, float]
Region = tuple[int, int, int, int]  # top, left, rows, columns

_PER_MM = {"1/mm": 1, "1/cm": 10, "1/cell": 1}
_INCHES = 2.8  # for each panel


def as_image(thing: Any) -> Image | None:
    """A result, an image, maps or a volume with its names and scale; None for an array."""
    if isinstance(thing, Volume):
        return thing.image()
    if isinstance(thing, MaterialMaps):
        return thing.as_image()
    return Image.of(thing) if isinstance(thing, Result) else thing if isinstance(thing, Image) else None


def _values(image: Any) -> np.ndarray:
    """Of a stack that is not a bare array, the middle slice."""
    values = as_host_float32("image", image.typical_image() if isinstance(image, Volume) else image)
    if values.ndim == 4 and isinstance(image, Shown):
        values = values[len(values) // 2]
    if values.ndim not in (2, 3):
        raise InputError(f"image must be (channels, rows, columns), got {values.shape}; pick one slice")
    return values.reshape(-1, *values.shape[-2:])


def described(images: Any) -> Image | None:
    """The first of one or {label: several} that has names and a scale."""
    given = images.values() if isinstance(images, Mapping) else [images]
    found = (as_image(each.typical_image() if isinstance(each, Volume) else each) for each in given)
    return next((each for each in found if each is not None), None)


def _labelled(images: Any, pixel: float | None, unit: str) -> tuple[dict[str, np.ndarray], float | None]:
    given = dict(images) if isinstance(images, Mapping) else {"": images}
    factor = _PER_MM[check_choice("unit", unit, _PER_MM)]
    known = described(images)
    values = {
        label: (1 if known and known.unit not in _PER_MM else factor) * _values(image)
        for label, image in given.items()
    }
    if len(shapes := {image.shape for image in values.values()}) != 1:
        raise InputError(f"images must have one shape, got {sorted(shapes)}")
    return values, pixel or (known.pixel if known else None)


def scale_bar(axes: Any, shape: tuple[int, ...], pixel: float | None, colour: str = "white") -> None:
    if pixel:
        most = shape[1] * pixel / 4
        decade = 10.0 ** math.floor(math.log10(most))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= most * 1.0001)
        x = 0.04 * shape[1]
        y = 0.95 * shape[0]
        axes.plot([x, x + length / pixel], [y, y], color=colour, linewidth=2.5, scalex=False, scaley=False)
        axes.text(x, y - 0.025 * shape[0], f"{length:g} mm", color=colour, fontsize=8)


def wrapped(text: object, points: int) -> str:
    """On as many lines as a panel's width needs."""
    return textwrap.fill(str(text), round(_INCHES * 95 / points), max_lines=6)


def set_title(axes: Any, text: object, points: int = 12) -> None:
    points = points if len(str(text)) < 45 else 8
    verbatim(axes.set_title("", fontsize=points), wrapped(text, points))


def colour_bar(shown: Any, axes: Any, unit: str, length: float = 0.8) -> None:
    verbatim(shown.figure.colorbar(shown, ax=axes, shrink=length).ax.yaxis.label, unit)


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(_INCHES * columns + 0.9, _INCHES * rows + 0.2), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for each in axes.flat:
        each.tick_params(labelsize=6, length=2, pad=1)  # rows and columns, to choose a region by
    return figure, axes


def shown_unit(images: Any, unit: str) -> str:
    """An image's own unit holds if it is not attenuation, or is per detector cell."""
    if (known := described(images)) is None or known.unit == "1/mm" or unit not in _PER_MM:
        return unit
    return "1/(10 cells)" if (known.unit, unit) == ("1/cell", "1/cm") else known.unit


def _table(
    rows: Sequence[tuple[str, Sequence[np.ndarray], Window]],
    titles: Sequence[str],
    pixel: float | None,
    unit: str,
    colours: str = "gray",
) -> Figure:
    figure, axes = panels(len(rows), len(titles))
    for line, (label, planes, window) in zip(axes, rows, strict=True):
        for each, plane in zip(line, planes, strict=True):
            shown = each.imshow(plane, cmap=colours, vmin=window[0], vmax=window[1])
        verbatim(line[0].yaxis.label, wrapped(label, 10))
        scale_bar(line[0], planes[0].shape, pixel, "white" if colours == "gray" else "black")
        colour_bar(shown, line, unit, 0.85)
    for each, title in zip(axes[0], titles, strict=True):
        set_title(each, title)
    return figure


def _rows(
    values: dict[str, np.ndarray], which: Sequence[int] | None, images: Any
) -> list[tuple[str, list[np.ndarray]]]:
    known = described(images)
    count = len(next(iter(values.values())))
    chosen = sorted({0, count - 1}) if which is None else which
    if any(not -count <= channel < count for channel in chosen):
        raise InputError(f"channels must lie between 0 and {count - 1}, got {list(chosen)}")
    return [
        (
            known.names[channel] if known else f"channel {channel % count}",
            [image[channel] for image in values.values()],
        )
        for channel in chosen
    ]


def channels(
    image: Any,
    *,
    names: Sequence[str] | None = None,
    window: Window | None = None,
    pixel: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """A figure with every channel of one (channels, rows, columns) image, side by side.

    names: one for each channel. window: (black, white) in `unit`. pixel: in mm, for a scale bar.
    unit: "1/mm" or "1/cm" converts from 1/mm; any other only labels the scale.
    """
    values, pixel = _labelled(image, pixel, unit if unit in _PER_MM else "1/mm")
    planes = next(iter(values.values()))
    unit = shown_unit(image, unit)
    known = described(image)
    names = names or (known.names if known else None)
    columns = math.ceil(len(planes) / math.ceil(len(planes) / 4))
    figure, axes = panels(math.ceil(len(planes) / columns), columns)
    figure.set_figwidth((_INCHES + 0.8) * columns)
    for index, (each, plane) in enumerate(zip(axes.flat, planes, strict=False)):
        low, high = window or object_window(plane)
        colour_bar(each.imshow(plane, cmap="gray", vmin=low, vmax=high), each, unit)
        set_title(each, names[index] if names else f"channel {index}", 9)
    for each in axes.flat[len(planes) :]:
        each.set_axis_off()
    scale_bar(axes[0, 0], planes[0].shape, pixel)
    return figure


def compare(
    images: Any,
    *,
    channels: Sequence[int] | None = None,
    window: Window | None = None,
    pixel: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """A figure with a column for each of {label: image}, each (channels, rows, columns) in 1/mm or a Result.

    channels: one for each row; by default the first and the last. The rest are as for `plot.channels`.
    """
    values, pixel = _labelled(images, pixel, unit)
    rows = [
        (label, planes, window or object_window(planes[0]))
        for label, planes in _rows(values, channels, images)
    ]
    return _table(rows, list(values), pixel, shown_unit(images, unit))


def zoom(
    images: Any,
    regions: Sequence[Region],
    *,
    channel: int = 0,
    window: Window | None = None,
    pixel: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """As `compare`, for one channel: all of it, then each (top, left, rows, columns) region, in pixels."""
    values, pixel = _labelled(images, pixel, unit)
    ((label, planes),) = _rows(values, [channel], images)
    window = window or object_window(planes[0])
    rows = [(label, planes, window)]
    for index, (top, left, height, width) in enumerate(regions):
        if (
            min(top, left, height - 1, width - 1) < 0
            or np.greater((top + height, left + width), planes[0].shape).any()
        ):
            raise InputError(f"region {regions[index]} does not lie inside the image of {planes[0].shape}")
        rows.append(
            (chr(65 + index), [plane[top : top + height, left : left + width] for plane in planes], window)
        )
    figure = _table(rows, list(values), pixel, shown_unit(images, unit))
    for (name, _, _), (top, left, height, width) in zip(rows[1:], regions, strict=True):
        figure.axes[0].add_patch(Rectangle((left - 0.5, top - 0.5), width, height, fill=False, color="gold"))
        figure.axes[0].text(left, top - 2, name, color="gold")
    for index, (top, left, height, width) in enumerate(regions, 1):
        for each in figure.axes[index * len(values) : (index + 1) * len(values)]:
            each.images[0].set_extent((left - 0.5, left + width - 0.5, top + height - 0.5, top - 0.5))
            for line in each.lines:
                line.set_data(np.add(line.get_xdata(), left), np.add(line.get_ydata(), top))
            for text in each.texts:
                text.set_position(np.add(text.get_position(), (left, top)).tolist())
    return figure


def gradient(
    images: Any,
    *,
    channels: Sequence[int] | None = None,
    window: Window | None = None,
    pixel: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """As `compare`, for the size of the step from each pixel to its neighbours."""
    values, pixel = _labelled(images, pixel, unit)
    rows = []
    for label, planes in _rows(values, channels, images):
        steps = [
            np.hypot(np.diff(p, axis=0, prepend=p[:1]), np.diff(p, axis=1, prepend=p[:, :1])) for p in planes
        ]
        rows.append((label, steps, window or (0, object_window(planes[0])[1] / 4)))
    return _table(rows, list(values), pixel, f"gradient, {shown_unit(images, unit)}")


def difference(
    images: Any,
    reference: Any,
    *,
    channels: Sequence[int] | None = None,
    window: Window | None = None,
    pixel: float | None = None,
    unit: str = "1/mm",
) -> Figure:
    """As `compare`, for each image minus `reference`."""
    given = dict(images) if isinstance(images, Mapping) else {"": images}
    values, pixel = _labelled(given | {"\0reference": reference}, pixel, unit)
    rows = []
    for label, (*planes, right) in _rows(values, channels, images):
        extent = object_window(right)[1] / 5
        rows.append((label, [plane - right for plane in planes], window or (-extent, extent)))
    return _table(rows, list(given), pixel, f"difference, {shown_unit(images, unit)}", "RdBu_r")


def materials(
    maps: Any,
    names: Sequence[str] | None = None,
    *,
    pixel: float | None = None,
    unit: str = "fraction",
    window: Window | None = None,
) -> Figure:
    """A figure of (materials, rows, columns) maps in `unit`, and of the first three in red, green and blue.

    names: one for each material. pixel: in mm, for a scale bar. window: (black, white) for every map.
    """
    values = _values(maps)
    known = described(maps)
    if known:
        names = names or known.names
        pixel = pixel or known.pixel
        unit = known.unit
    names = [f"material {index}" for index in range(len(values))] if names is None else names
    if len(names) != len(values):
        raise InputError(f"{len(values)} maps need as many names, got {list(names)}")
    figure, axes = panels(1, len(values) + 1)
    figure.set_figwidth((_INCHES + 0.7) * (len(values) + 1))
    low = window[0] if window else 0
    peaks = np.array([window[1] if window else map_peak(plane) for plane in values])
    for each, plane, name, peak in zip(axes[0], values, names, peaks, strict=False):
        colour_bar(each.imshow(plane, cmap="gray", vmin=low, vmax=peak), each, unit)
        set_title(each, name)
    colour = np.zeros((*values.shape[1:], 3))
    colour[..., : len(values)] = np.clip((values[:3].transpose(1, 2, 0) - low) / (peaks[:3] - low), 0, 1)
    axes[0, -1].imshow(colour)
    set_title(axes[0, -1], ", ".join(f"{c}: {name}" for c, name in zip("RGB", names, strict=False)), 9)
    scale_bar(axes[0, 0], values.shape[1:], pixel)
    return figure


def sinogram(values: Any, names: Sequence[str] | None = None, *, window: Window | None = None) -> Figure:
    """A figure with each channel of a (channels, views, detectors) sinogram, or of a `Scan` with its axis."""
    planes = _values(values)
    if isinstance(values, Scan):
        names = names or channel_labels(values, len(planes))
    figure = channels(
        planes, names=names, window=window or tuple(np.quantile(planes, (0.001, 0.999))), unit="line integral"
    )
    for each in figure.axes:
        if each.images:
            each.set(aspect="auto", xlabel="detector cell", ylabel="view")
            if isinstance(values, Scan):
                each.axvline(
                    values.geometry.axis_cell, color="gold", linewidth=0.8, linestyle="--", label="axis"
                )
    return figure
