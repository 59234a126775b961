"""Files as layers for a viewer. Values are read when they are shown, and no file is kept open."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam
from gpurecon.jobs.files import Name, as_paths
from gpurecon.readers import exchange, formats, named
from gpurecon.readers.image import is_own_tiff, load_image
from gpurecon.readers.layout import Block
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.source import Source
from gpurecon.storage import hdf5
from gpurecon.storage.chunks import Level
from gpurecon.storage.image import Image, channel_labels
from gpurecon.storage.ome import first_voxel
from gpurecon.storage.reading import reading
from gpurecon.storage.zarr import Volume

_STORED_IMAGES = ("gpurecon image", "gpurecon result")


@dataclass(frozen=True)
class Planes:
    """One picture, or a stack of them. `read` takes a picture's index, which is empty if there is one."""

    shape: tuple[int, ...]
    read: Callable[..., np.ndarray]

    def middle(self) -> np.ndarray:
        return self.read(*(side // 2 for side in self.shape[:-2]))


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One channel or map. `scale` and `origin` are in mm if `in_mm`; y runs downwards."""

    name: str
    levels: list[Planes]  # from the finest
    scale: tuple[float, ...]
    origin: tuple[float, ...]
    in_mm: bool
    window: tuple[float, float]
    unit: str
    is_scan: bool = False


def _image_layers(typical: Image, levels_of: Callable[[int], list[Planes]]) -> list[Layer]:
    layers = []
    for plane, name in enumerate(typical.names):
        levels = levels_of(plane)
        axes = len(levels[0].shape)
        scale, origin = first_voxel(typical, (1, *levels[0].shape)[-3:])
        layers.append(
            Layer(
                name=name,
                levels=levels,
                scale=tuple(scale[-axes:].tolist()),
                origin=tuple(origin[-axes:].tolist()),
                in_mm=bool(typical.pixel),
                window=typical.window_of(typical.middle[plane]),
                unit=typical.unit,
            )
        )
    return layers


def layers_of_image(image: Image) -> list[Layer]:
    def levels_of(plane: int) -> list[Planes]:
        values = image.values[..., plane, :, :]
        return [Planes(values.shape, lambda *index: values[index])]

    return _image_layers(image, levels_of)


def _stored_layers(path: Path) -> list[Layer]:
    def read(plane: int, *index: int) -> np.ndarray:
        with hdf5.open_stored(path, "image", "result") as file:
            return file["image"][*index, plane]

    with hdf5.open_stored(path, "image", "result") as file:
        *slices, _, rows, columns = file["image"].shape
        typical = Image.read_from(file, tuple(count // 2 for count in slices))
    shape = (*slices, rows, columns)
    return _image_layers(typical, lambda plane: [Planes(shape, functools.partial(read, plane))])


def _volume_layers(path: Path) -> list[Layer]:
    volume = Volume(path)
    levels = [Level(path, each) for each in volume.levels[: None if volume.is_finished else 1]]
    return _image_layers(
        volume.typical_image(),
        lambda plane: [Planes(each.shape[1:], functools.partial(each.read, plane)) for each in levels],
    )


def _readings_window(planes: Planes) -> tuple[float, float]:
    values = planes.middle()
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, (0.001, 0.999)).tolist() if values.size else (0.0, 1.0)
    return low, high if high > low else low + 1


def _views(block: Block, rows: range, channel: int) -> Planes:
    """One row is shown as its sinogram."""
    frames = np.arange(block.size("views")) if block.frames is None else block.frames
    cells = block.size("detectors")
    if len(rows) == 1:
        return Planes((len(frames), cells), lambda: block.read(rows)[0, channel])
    return Planes(
        (len(frames), len(rows), cells),
        lambda view: replace(block, frames=frames[view : view + 1]).read(rows)[:, channel, 0],
    )


def _scan_layers(source: Source) -> list[Layer]:
    """As recorded. Rows and cells have their size and place on the detector."""
    steps = source.preprocessing
    geometry = steps.recorded_geometry
    scale: tuple[float, ...] = (1.0, 1.0)
    origin: tuple[float, ...] = (0.0, 0.0)
    if len(source.rows) > 1:
        spacing = (steps.slice_spacing or 0) * geometry.magnification or geometry.pitch
        lowest = -spacing * (len(source.rows) - 1) / 2
        if isinstance(geometry, ConeBeam):
            spacing = geometry.row_pitch
            lowest = float(geometry.row_positions[0])
        scale = (1.0, spacing, geometry.pitch)
        origin = (0.0, lowest, float(geometry.cell_positions[0]))
    each = [
        _views(part.data, source.rows, channel)
        for part in source.parts
        for channel in range(part.data.size("channels"))
    ]
    return [
        Layer(
            name=name,
            levels=[planes],
            scale=scale,
            origin=origin,
            in_mm=steps.length_unit == "mm" and len(scale) == 3,
            window=_readings_window(planes),
            unit="as recorded",
            is_scan=True,
        )
        for name, planes in zip(channel_labels(steps, len(each)), each, strict=False)
        if planes.shape[0]
    ]


def _array_layer(path: Path) -> Layer:
    """Of a scan that does not state its geometry or its axes: its array, as it is stored."""
    array = formats.open_array(path, usual=(exchange.DATA, *named.DATA))
    if len(array.shape) < 2:
        raise InputError(f"{path} holds no picture")

    def read(*index: int) -> np.ndarray:
        key = (*(slice(each, each + 1) for each in index), slice(None), slice(None))
        with reading(path, "a scan"):
            return array.read(key).reshape(array.shape[-2:]).astype(np.float32)

    planes = Planes(array.shape, read)
    return Layer(
        name="readings",
        levels=[planes],
        scale=(1.0,) * len(array.shape),
        origin=(0.0,) * len(array.shape),
        in_mm=False,
        window=_readings_window(planes),
        unit="as recorded",
        is_scan=True,
    )


def _kind(path: Path) -> str:
    if path.suffix.lower() == ".toml":
        return "description"
    kind = formats.format_of(path)
    return "gpurecon TIFF" if kind == "TIFF" and is_own_tiff(path) else kind


def is_viewable(path: Name) -> bool:
    """Plain pictures, tables and other people's volumes are left to the viewer's other readers."""
    try:
        kind = _kind(Path(path))
    except InputError:
        return False
    if kind == "Zarr":
        return (Path(path) / "gpurecon").is_dir()
    if kind.startswith("gpurecon"):
        return kind in (*_STORED_IMAGES, "gpurecon scan", "gpurecon TIFF")
    return kind not in ("TIFF", "PNG", "text")


def layers(files: Name | Sequence[Name], **scan_settings: Any) -> list[Layer]:
    """A `Layer` for each channel or map of an image or a volume, or for each channel of a scan as recorded.

    files, scan_settings: as for `gr.load`.
    """
    paths = [path.absolute() for path in as_paths(files)]
    kinds = list(map(_kind, paths))
    if len(paths) > 1 and {*kinds} & {*_STORED_IMAGES, "Zarr", "NIfTI", "gpurecon TIFF"}:
        raise InputError("only a scan's files go together; open images one by one")
    if kinds and kinds[0] in _STORED_IMAGES:
        return _stored_layers(paths[0])
    if kinds == ["Zarr"]:
        return _volume_layers(paths[0])
    if kinds in (["NIfTI"], ["gpurecon TIFF"]):
        return layers_of_image(load_image(paths[0]))
    try:
        return _scan_layers(open_as_stated(paths, scan_settings))
    except InputError as error:
        try:
            return [_array_layer(path) for path in paths or [Path()]]
        except InputError:
            raise error from None
