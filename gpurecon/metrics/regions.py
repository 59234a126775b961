"""Statistics of a region of an image."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, InputWarning, check_number

_MOST_LABELS = 1000
_UNEVEN = 0.4  # of a region's highest mean in a slice


def region_mean(image: Any, region: Any, name: str = "region") -> np.ndarray:
    """The means of an image of (…, rows, columns) over a boolean (rows, columns) mask, as (…) values.

    For a volume of (slices, channels, rows, columns), a (slices, rows, columns) mask gives each channel's.
    """
    values = as_host_float32("image", image)
    mask = as_host_float32(name, region) != 0
    if values.ndim == 4 and mask.ndim == 3:
        values = values.swapaxes(0, 1)
    if (
        mask.ndim not in (2, values.ndim - 1 if values.ndim == 4 else 2)
        or mask.shape != values.shape[-mask.ndim :]
    ):
        raise InputError(f"{name} has shape {mask.shape}, which does not fit an image of {values.shape}")
    if not mask.any():
        raise InputError(f"{name} holds no pixels")
    return np.atleast_1d(values[..., mask].mean(axis=-1, dtype=float))


def relative_bias(image: Any, reference: Any, region: Any) -> np.ndarray:
    """|mean − reference mean| / reference mean in the region, for each channel."""
    measured = region_mean(image, region)
    expected = region_mean(reference, region)
    if measured.shape != expected.shape or not expected.all():
        raise InputError("reference must have the image's channels, and a mean other than zero in the region")
    return np.abs(measured / expected - 1)


@dataclass(frozen=True, kw_only=True)
class Circle:
    """A round region, in pixels counted from 0. Fiji shows the column as x and the row as y.

    In a volume it goes through all slices, or through `slices`, as (first, after the last).
    """

    row: float
    column: float
    radius: float
    slices: tuple[int, int] | None = None

    def mask(self, shape: tuple[int, ...]) -> np.ndarray:
        """For an image of ([slices,] rows, columns)."""
        rows, columns = np.ogrid[: shape[-2], : shape[-1]]
        distance = np.hypot(
            rows - check_number("row", self.row), columns - check_number("column", self.column)
        )
        disc = distance <= check_number("radius", self.radius, above=0)
        mask = np.zeros(shape, bool)
        if self.slices and len(shape) == 3:
            mask[slice(*self.slices)] = disc
        else:
            mask[...] = disc
        return mask


class Masks(Mapping[str, np.ndarray]):
    """Regions by name. Each is kept as its voxels' flat indices, so many cost no more than one volume."""

    def __init__(self, space: tuple[int, ...], places: dict[str, np.ndarray]) -> None:
        self.space = space
        self.places = places

    def __getitem__(self, name: str) -> np.ndarray:
        mask = np.zeros(self.space, bool)
        mask.flat[self.places[name]] = True
        return mask

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def values_in(self, name: str, image: np.ndarray) -> np.ndarray:
        """(planes, voxels), of an image of ([slices,] planes, rows, columns)."""
        slices, pixels = np.divmod(self.places[name], self.space[-2] * self.space[-1])
        return image.reshape(-1, image.shape[-3], self.space[-2] * self.space[-1])[slices, :, pixels].T


def warn_of_uneven_slices(image: np.ndarray, masks: Masks, names: Iterable[str] | None = None) -> None:
    """A region that is drawn through all slices may run on beyond the thing that it was meant for."""
    if image.ndim < 4 or len(image) < 2:
        return
    levels = np.quantile(np.abs(image[:: max(1, len(image) // 9)]), 0.99, axis=(0, 2, 3))
    for name in masks if names is None else names:
        pixels = masks.places[name] % (image.shape[2] * image.shape[3])
        if (
            not len(pixels)
            or len(pixels) % len(image)
            or np.ptp(pixels.reshape(len(image), -1), axis=0).any()
        ):
            continue
        inside = masks.values_in(name, image).reshape(image.shape[1], len(image), -1).swapaxes(0, 1)
        means = inside.mean(axis=2)
        change = np.ptp(means, axis=0)
        noise = np.median(inside.std(axis=2), axis=0)
        if (
            change > np.maximum(_UNEVEN * np.maximum(np.abs(means).max(axis=0), levels / 3), 4 * noise)
        ).any():
            warnings.warn(
                f"region {name} goes through all {len(image)} slices, and they differ in it; if that is not "
                "meant, choose its slices",
                InputWarning,
                stacklevel=3,
            )
            return


def masks_of(regions: Any, shape: tuple[int, ...]) -> Masks:
    """Named ([slices,] rows, columns) masks for an image of `shape`, from circles, masks or a label image."""
    space = (*shape[:-3], *shape[-2:])
    if isinstance(regions, Masks) and regions.space == space:
        return regions

    def fitted(name: str, values: Any) -> np.ndarray:
        array = as_host_float32(name, values)
        if array.squeeze().shape not in (np.empty(space, bool).squeeze().shape, space[-2:]):
            raise InputError(f"{name} has shape {array.shape}, which does not fit an image of {shape}")
        return np.broadcast_to(
            array.reshape(-1, *space[-2:]) if len(space) == 3 else array.reshape(space), space
        )

    if isinstance(regions, Mapping):
        masks = (
            each.mask(space) if isinstance(each, Circle) else fitted(f"region {name}", each)
            for name, each in regions.items()
        )
        return Masks(space, dict(zip(map(str, regions), map(np.flatnonzero, masks), strict=True)))
    labels = fitted("the label image", regions).ravel()
    places = np.flatnonzero(labels)
    places = places[np.argsort(labels[places], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[places], prepend=np.float32(0)))
    found = labels[places[starts]]
    if not 0 < len(found) <= _MOST_LABELS or (found % 1).any():
        raise InputError(
            f"a label image must have 1 to {_MOST_LABELS} whole numbers beside 0; this one has {len(found)} "
            "values"
        )
    return Masks(
        space, {str(int(label)): own for label, own in zip(found, np.split(places, starts[1:]), strict=True)}
    )


class _Statistics(NamedTuple):
    region: str
    pixels: int
    mean: np.ndarray  # one for each plane
    spread: np.ndarray  # the standard deviation


class RegionStatistics(_Statistics):
    """It unpacks into those four. `standard_error` is that of the mean, for maps that have repeats."""

    standard_error: np.ndarray | None = None


def region_statistics(image: Any, regions: Any) -> list[RegionStatistics]:
    """Each region's mean and standard deviation in each channel or material, in the image's unit.

    image: ([slices,] planes, rows, columns); or maps, or their `Image`, which may bring repeats for error
        bars.
    regions: {name: `gr.Circle` or mask}, or a label image of whole numbers with 0 for none.
    """
    values = as_host_float32("image", image)
    if values.ndim not in (3, 4):
        raise InputError(f"image must be ([slices,] planes, rows, columns), got {values.shape}")
    deviations = getattr(image, "deviations", None)
    masks = masks_of(regions, values.shape)
    rows = []
    values = np.ascontiguousarray(values)
    for name in masks:
        inside = masks.values_in(name, values)
        if not inside.size:
            raise InputError(f"region {name} holds no pixels")
        mean = inside.mean(axis=1, dtype=float)
        row = RegionStatistics(
            region=name, pixels=inside.shape[1], mean=mean, spread=inside.std(axis=1, dtype=float)
        )
        if deviations is not None:
            means = [masks.values_in(name, each).mean(axis=1, dtype=float) for each in deviations]
            row.standard_error = np.std(means, axis=0, ddof=1)
        rows.append(row)
    return rows
