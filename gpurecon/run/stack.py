"""A stack of separate slices. A guide slice chooses the settings, and the rest follow in batches."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array, device_of, module_of, on_device_of, to_host
from gpurecon.backends.base import Backend
from gpurecon.errors import DeviceMemoryError
from gpurecon.geometry import Grid
from gpurecon.methods import Method
from gpurecon.progress import progress_bar
from gpurecon.run.options import Options, Solved
from gpurecon.run.single import solve
from gpurecon.scan import Scan, sample_slices

_FEWEST_SLICES = 8  # in a stack, for it to be solved in batches
_MOST_SLICES = 16
_MOST_PLANES = 64
_BATCH_VALUES = 2**23
_EVENLY_DARK = 0.9  # the line integral of the brightest cells, over the mean


def guide_slice(scan: Scan) -> int:
    """The slice that chooses the settings for a stack: of a few that are not nearly empty, the median one."""
    sampled = sample_slices(len(scan.sinogram))
    return typical_of({index: amount_in(scan.select_slice(index)) for index in sampled})


def amount_in(scan: Scan) -> float:
    """The mean line integral. A row that is evenly dark lies behind a slit, and holds nothing."""
    with on_device_of(scan.sinogram):
        profile = to_host(scan.filled_sinogram().reshape(-1, scan.geometry.detectors).mean(axis=0))
    brightest = np.quantile(profile, 0.05)
    mean = float(profile.mean())
    return 0.0 if brightest > _EVENLY_DARK * mean > 0 else abs(mean)


def typical_of(amounts: dict[int, float]) -> int:
    amounts = {index: amount for index, amount in amounts.items() if amount} or amounts
    least = np.quantile(list(amounts.values()), 0.8, method="lower") / 4
    filled = sorted((index for index in amounts if amounts[index] >= least), key=amounts.__getitem__)
    return filled[len(filled) // 2]


def slices_at_once(method: Method, slices: int, channels: int, grid: Grid) -> int:
    """How many slices of a stack are one problem, so that they share the work of finding their rays."""
    if not method.plan().shortcuts or slices < _FEWEST_SLICES:
        return 1
    fitting = _BATCH_VALUES // (channels * math.prod(grid.shape))
    return max(1, min(_MOST_SLICES, _MOST_PLANES // channels, fitting))


def _with_start_of(options: Options, slices: range) -> Options:
    if options.start is None:
        return options
    return options._replace(start=options.start[slices.start : slices.stop])


def _some_slices(
    slices: range, scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options
) -> Solved:
    part = slice(slices.start, slices.stop)
    with on_device_of(scan.sinogram):
        weights = None if scan.weights is None else scan.weights[part]
        some = scan.replace(sinogram=scan.sinogram[part], weights=weights)
    return separate_slices(some, method, grid, backend, _with_start_of(options, slices))


def separate_slices(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> Solved:
    """Some slices of a stack, as one problem; or in halves, if a GPU cannot hold that."""
    count = len(scan.sinogram)
    batch_grid = replace(grid.in_plane(), slices=count, slice_spacing=grid.pixel)
    try:
        return solve(scan, method, batch_grid, backend, options)
    except DeviceMemoryError:
        if count == 1:
            raise
    first = _some_slices(range(count // 2), scan, method, grid, backend, options)
    second = _some_slices(range(count // 2, count), scan, method, grid, backend, options)
    image = backend.xp.concatenate([first.image, second.image])
    return first._replace(image=image, warnings=second.warnings | first.warnings)


def _located(warnings: dict[str, str], slices: range) -> dict[str, str]:
    where = f"slice {slices[0]}" if len(slices) == 1 else f"slices {slices[0]} to {slices[-1]}"
    return {kind: f"in {where}, {text}" for kind, text in warnings.items()}


def whole_stack(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> Solved:
    def beside_scan(image: Array) -> Array:
        """For a scan on the host, this keeps the device's memory free."""
        return to_host(image) if device_of(scan.sinogram) is None else image

    slices = len(scan.sinogram)
    grid = grid.in_plane()
    guide = guide_slice(scan)
    only_guide = range(guide, guide + 1)
    first = solve(scan.select_slice(guide), method, grid, backend, _with_start_of(options, only_guide))
    guide_image = beside_scan(first.image)
    images = module_of(guide_image).empty((slices, *guide_image.shape), np.float32)
    warnings = first.warnings
    count = slices_at_once(first.method, slices, len(guide_image), grid)
    with progress_bar("slices", slices, 1, show=options.progress) as bar:
        for start in range(0, slices, count):
            batch = range(start, min(start + count, slices))
            if batch == only_guide:
                continue
            is_sampled = any(index in batch for index in sample_slices(slices))
            quietly = options._replace(callback=None, progress=False, checked=options.checked and is_sampled)
            solved = _some_slices(batch, scan, first.method, grid, backend, quietly)
            images[batch.start : batch.stop] = beside_scan(solved.image)
            warnings = _located(solved.warnings, batch) | warnings
            bar.update(sum(index != guide for index in batch))
    images[guide] = guide_image
    return first._replace(image=images, warnings=warnings)
