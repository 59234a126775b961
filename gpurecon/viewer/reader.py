"""`jobs.layers` as napari's layers."""

import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import dask.array
import numpy as np

from gpurecon import jobs
from gpurecon.jobs.viewing import Layer, Planes, is_viewable

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
KEY = "gpurecon"  # in a layer's metadata


def _lazily(planes: Planes) -> Any:
    stacked = len(planes.shape) - 2

    def read(block_id: tuple[int, ...]) -> np.ndarray:
        return np.asarray(planes.read(*block_id[:stacked]), np.float32)[(None,) * stacked]

    return dask.array.map_blocks(
        read,
        chunks=(
            *((1,) * count for count in planes.shape[:stacked]),
            *((side,) for side in planes.shape[stacked:]),
        ),
        meta=np.empty((0,) * len(planes.shape), np.float32),
        name=f"gpurecon-{uuid.uuid4().hex}",  # napari caches by name, and a file may be written again
    )


def layer_data(layers: Sequence[Layer], title: str, files: Sequence[str] = ()) -> list[LayerData]:
    """Only the first is visible, since grey layers hide each other."""
    found = []
    for index, layer in enumerate(layers):
        levels = list(map(_lazily, layer.levels))
        settings = {
            "name": f"{title}: {layer.name}",
            "colormap": "gray",
            "contrast_limits": layer.window,
            "scale": layer.scale,
            "translate": layer.origin,
            "units": "mm" if layer.in_mm else "pixel",
            "multiscale": len(levels) > 1,
            "rgb": False,
            "visible": index == 0,
            "metadata": {KEY: {"files": list(files), "is_scan": layer.is_scan, "unit": layer.unit}},
        }
        found.append((levels if len(levels) > 1 else levels[0], settings, "image"))
    return found


def _paths(path: str | Sequence[str]) -> list[str]:
    return [str(Path(each).absolute()) for each in ([path] if isinstance(path, str | Path) else path)]


def read(path: str | Sequence[str]) -> list[LayerData]:
    files = _paths(path)
    return layer_data(jobs.layers(files), Path(files[0]).name, files)


def get_reader(path: str | Sequence[str]) -> Callable[[str | Sequence[str]], list[LayerData]] | None:
    return read if all(map(is_viewable, _paths(path))) else None
