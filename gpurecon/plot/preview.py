"""Figures as PNG files."""

import contextlib
import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, one_line
from gpurecon.plot import images
from gpurecon.plot.volumes import cuts
from gpurecon.storage.image import Image
from gpurecon.storage.writing import new_file

_LEAST_SLICES_TO_CUT = _MOST_SHOWN = 8


@contextlib.contextmanager
def _drawing(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:  # Matplotlib raises errors of many kinds
        raise InputError(f"cannot draw {path}: {one_line(error)}") from error


def write_figure(figure: Any, path: Path, overwrite: bool) -> None:
    with _drawing(path), new_file(path, overwrite) as file:
        figure.savefig(file, format="png", dpi=130)


def write_png(image: Image, path: Path, overwrite: bool) -> None:
    with _drawing(path):
        write_figure(_figure(image), path, overwrite)


def thumbnail(thing: Any) -> bytes:
    """A scan's, a result's or an image's first channels, as PNG."""
    if (image := images.as_image(thing)) is None:
        figure = (
            images.sinogram(thing)
            if thing.channels <= _MOST_SHOWN
            else images.sinogram(
                as_host_float32("scan", thing).reshape(-1, *thing.sinogram.shape[-3:])[0, :_MOST_SHOWN]
            )
        )
    else:
        figure = _figure(replace(image, values=image.middle[:_MOST_SHOWN], names=image.names[:_MOST_SHOWN]))
    figure.savefig(picture := io.BytesIO(), format="png", dpi=60)
    return picture.getvalue()


def _figure(image: Image) -> Any:
    window = image.window_of(image.middle) if image.window or image.unit == "HU" else None
    if image.values.ndim == 4 and len(image.values) >= _LEAST_SLICES_TO_CUT:
        scale: dict[str, Any] = {
            "pixel": image.pixel,
            "slice_spacing": image.slice_spacing,
            "unit": image.unit,
        }
        figure = cuts(image.values, names=image.names, window=window, **scale)
    elif image.unit in ("fraction", "mg/mL"):
        figure = images.materials(
            image.middle, image.names, pixel=image.pixel, unit=image.unit, window=window
        )
    else:
        figure = images.channels(
            image.middle, names=image.names, window=window, pixel=image.pixel, unit=image.unit
        )
    return figure
