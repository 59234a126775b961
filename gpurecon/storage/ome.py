"""What OME-NGFF 0.4 says of a volume: its levels, its place and how to show it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurecon.storage.image import Image

_LEAST_SIDE = 16  # pixels
_LARGEST_TOP = 64


def level_shapes(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Of (slices, rows, columns). Each level halves all three, while there is more than one slice."""
    shapes = [tuple(shape)]
    while min(shapes[-1][1:]) >= _LEAST_SIDE and (len(shapes) == 1 or max(shapes[-1]) > _LARGEST_TOP):
        shapes.append(tuple(max(1, side // 2) for side in shapes[-1]))
    return shapes


def first_voxel(image: Image, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The steps along (slices, rows, columns), and the first voxel's place.

    Viewers draw y downwards, so it is the negative of the scanner's.
    """
    pixel = image.pixel or 1.0
    steps = np.array([image.slice_spacing or pixel, pixel, pixel])
    x, y, z = image.middle_mm
    return steps, np.array([z, -y, x]) - steps * (np.array(shape) - 1) / 2


def _datasets(first: Image, shapes: list[tuple[int, ...]]) -> list[dict[str, Any]]:
    steps, origin = first_voxel(first, shapes[0])
    factors = np.ones(3)
    datasets = []
    for level, shape in enumerate(shapes):
        factors = factors * np.where(np.less(shape, shapes[max(0, level - 1)]), 2, 1)
        place = origin + steps * (factors - 1) / 2  # the first voxel's middle moves with its size
        transformations = [
            {"type": "scale", "scale": [1.0, *(steps * factors).tolist()]},
            {"type": "translation", "translation": [0.0, *place.tolist()]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    return datasets


def metadata(first: Image, shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    """`first` is a typical slice, with the whole volume's middle."""
    unit = {"unit": "millimeter"} if first.pixel else {}
    axes = [{"name": "c", "type": "channel"}] + [{"name": name, "type": "space"} | unit for name in "zyx"]
    title = "gpurecon, " + first.unit.replace("1/", "per ").replace("/", " per ")  # napari cuts at a slash
    channels = []
    for index, (name, plane) in enumerate(zip(first.names, first.middle, strict=True)):
        start, end = first.window_of(plane)
        window = {"min": min(start, float(plane.min())), "start": start, "end": end}
        window["max"] = max(end, float(plane.max()))
        channels.append({"label": name, "color": "FFFFFF", "active": index == 0, "window": window})
    return {
        "multiscales": [
            {"version": "0.4", "name": title, "axes": axes, "datasets": _datasets(first, shapes)}
        ],
        "omero": {"channels": channels, "rdefs": {"model": "greyscale", "defaultZ": shapes[0][0] // 2}},
    }
