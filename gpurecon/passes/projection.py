"""The projector pair, for arrays that are read in pieces."""

from collections.abc import Callable, Sequence

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import update
from gpurecon.passes.boxes import Box, even_size
from gpurecon.passes.layout import Layout
from gpurecon.passes.workspace import Bench, Stored

Read = Callable[[np.ndarray, range], Array]
"""Gives some detector rows of some rising views."""


def add_projection(
    bench: Bench, layout: Layout, image: Stored, chunks: Sequence[range], sinograms: Sequence[Array]
) -> None:
    """Each block is read once for all the chunks. A chunk's result does not depend on the others."""
    for block in layout.blocks:
        first, end = layout.rows_that_see(block)
        values = None
        for views, sinogram in zip(chunks, sinograms, strict=True):
            rows = _rows_of(first[views], end[views])
            if not rows:
                continue
            values = bench.read(image, block) if values is None else values
            rays = layout.rays(bench.backend, block, views, rows)
            update(sinogram[:, :, rows.start : rows.stop], np.add, bench.backend.project(values, rays))


def _rows_of(first: np.ndarray, end: np.ndarray) -> range:
    seeing = end > first
    return range(first[seeing].min(), end[seeing].max()) if seeing.any() else range(0)


def back_projected(
    bench: Bench,
    layout: Layout,
    block: Box,
    read: Read,
    *,
    fbp: bool = False,
    views: np.ndarray | None = None,
) -> Array:
    """Of all views that see the block, or of those among the rising `views`."""
    backend = bench.backend
    first, end = layout.rows_that_see(block)
    views = np.arange(len(first)) if views is None else views
    views = views[end[views] > first[views]]
    image = None
    if len(views):
        _, cells, _, channels = layout.sinogram_shape
        count = even_size(len(views), layout.sizes.batch // (cells * int((end - first).max()) * channels))
        for batch in np.split(views, range(count, len(views), count)):
            rows = _rows_of(first[batch], end[batch])
            rays = layout.rays(backend, block, batch, rows)
            if image is None:
                image = backend.back_project(read(batch, rows), rays, fbp=fbp)
            else:
                backend.add_back_projection(image, read(batch, rows), rays, fbp=fbp)
    return backend.full((*map(len, block), layout.channels), 0) if image is None else image


def reader_of(bench: Bench, layout: Layout, sinogram: Stored) -> Read:
    def read(views: np.ndarray, rows: range) -> Array:
        unbroken = np.split(views, np.flatnonzero(np.diff(views) > 1) + 1)
        parts = [bench.read(sinogram, layout.of_views(range(run[0], run[-1] + 1), rows)) for run in unbroken]
        return parts[0] if len(parts) == 1 else bench.backend.xp.concatenate(parts)

    return read
