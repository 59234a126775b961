"""A stack of separate slices. A guide slice chooses the settings, and the rest follow in batches."""

import math
from dataclasses import replace

import numpy as np

from gpurecon.arrays import (
    device_of,
    module_of,
    on_device_of,
    to_host,
)
from gpurecon.backends.base import Backend
from gpurecon.errors import DeviceMemoryError
from gpurecon.geometry import Grid
from gpurecon.methods import Method
from gpurecon.progress import progress_bar
from gpurecon.scan import Scan, sample_slices
from gpurecon.solver.pace import QUICK
from gpurecon.solving import Options, Solved, solve

_FEWEST_SLICES, _MOST_SLICES, _MOST_PLANES, _BATCH_VALUES = 8, 16, 64, 2**23
_EVENLY_DARK = 0.9  # the line integral of the brightest cells, over the mean


def guide_slice(scan: Scan) -> int:
    """The slice that chooses the settings for a stack: of a few that are not nearly empty, the median one."""
    sampled = sample_slices(len(scan.sinogram))
    return typical_of({index: amount_in(scan.select_slice(index)) for index in sampled})


def amount_in(scan: Scan) -> float:
    """The mean line integral. A row that is evenly dark lies behind a slit, and holds nothing."""
    with on_device_of(scan.sinogram):
        profile = to_host(scan.filled_sinogram().reshape(-1, scan.geometry.detectors).mean(axis=0))
    brightest, mean = np.quantile(profile, 0.05), float(profile.mean())
    return 0.0 if brightest > _EVENLY_DARK * mean > 0 else abs(mean)


def typical_of(amounts: dict[int, float]) -> int:
    amounts = {index: amount for index, amount in amounts.items() if amount} or amounts
    least = np.quantile(list(amounts.values()), 0.8, method="lower") / 4
    filled = sorted((index for index in amounts if amounts[index] >= least), key=amounts.__getitem__)
    return filled[len(filled) // 2]


def slices_at_once(method: Method, slices: int, channels: int, grid: Grid) -> int:
    """How many slices of a stack are one problem, so that they share the work of finding their rays."""
    if getattr(method, "pace", None) is not QUICK or slices < _FEWEST_SLICES:
        return 1
    fitting = _BATCH_VALUES // (channels * math.prod(grid.shape))
    return max(1, min(_MOST_SLICES, _MOST_PLANES // channels, fitting))


def separate_slices(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> Solved:
    """Some slices of a stack, as one problem; or in halves, if a GPU cannot hold that."""
    count = len(scan.sinogram)
    try:
        return solve(
            scan, method, replace(grid.in_plane(), slices=count, slice_spacing=grid.pixel), backend, options
        )
    except DeviceMemoryError:
        if count == 1:
            raise
    first, second = (
        separate_slices(_of_slices(scan, half), method, grid, backend, _with_start_of(options, half))
        for half in (slice(count // 2), slice(count // 2, None))
    )
    return first._replace(
        image=backend.xp.concatenate([first.image, second.image]), doubts=second.doubts | first.doubts
    )


def _with_start_of(options: Options, run: slice) -> Options:
    return options if options.start is None else options._replace(start=options.start[run])


def _of_slices(scan: Scan, run: slice) -> Scan:
    with on_device_of(scan.sinogram):
        return scan.replace(
            sinogram=scan.sinogram[run], weights=None if scan.weights is None else scan.weights[run]
        )


def whole_stack(scan: Scan, method: Method, grid: Grid, backend: Backend, options: Options) -> Solved:
    slices, guide, grid = len(scan.sinogram), guide_slice(scan), grid.in_plane()
    # The images gather where the scan is, which for a host scan keeps the device's memory free.
    place = to_host if device_of(scan.sinogram) is None else lambda image: image
    first = solve(
        scan.select_slice(guide), method, grid, backend, _with_start_of(options, slice(guide, guide + 1))
    )
    images = module_of(place(first.image)).empty((slices, *first.image.shape), np.float32)
    doubts, count = first.doubts, slices_at_once(first.method, slices, len(first.image), grid)
    with progress_bar("slices", slices, 1, show=options.progress) as bar:
        for run in (range(start, min(start + count, slices)) for start in range(0, slices, count)):
            if list(run) == [guide]:
                continue
            checked = options.checked and any(index in run for index in sample_slices(slices))
            quietly = _with_start_of(options, slice(run.start, run.stop))._replace(
                callback=None, progress=False, checked=checked
            )
            solved = separate_slices(
                _of_slices(scan, slice(run.start, run.stop)), first.method, grid, backend, quietly
            )
            images[run.start : run.stop] = place(solved.image)
            where = f"slice {run[0]}" if len(run) == 1 else f"slices {run[0]} to {run[-1]}"
            doubts = {kind: f"in {where}, {doubt}" for kind, doubt in solved.doubts.items()} | doubts
            bar.update(len(run) - (guide in run))
    images[guide] = place(first.image)
    return first._replace(image=images, doubts=doubts)
