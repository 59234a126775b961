"""Parts of images and sinograms. A box has a range for each axis before the channels."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

Box = tuple[range, ...]


def whole(shape: Sequence[int]) -> Box:
    return tuple(range(side) for side in shape[:3])


def even_size(length: int, most: int) -> int:
    """Of as few and as equal parts as may be."""
    return math.ceil(length / math.ceil(length / max(1, most)))


def runs(span: range, size: int) -> list[range]:
    return [span[first : first + size] for first in range(0, len(span), size)]


def split(shape: Sequence[int], sizes: Sequence[int]) -> list[Box]:
    return list(
        itertools.product(*(runs(span, size) for span, size in zip(whole(shape), sizes, strict=True)))
    )


def touched(box: Box, shape: Sequence[int], sizes: Sequence[int]) -> Iterator[Box]:
    """The boxes of `split` that share something with `box`."""
    along_axes = [
        runs(range(span.start // size * size, min(math.ceil(span.stop / size) * size, side)), size)
        for span, side, size in zip(box, shape, sizes, strict=False)
    ]
    return itertools.product(*along_axes)


def shared(one: Box, other: Box) -> Box:
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def with_halo(box: Box, halo: int, shape: Sequence[int]) -> Box:
    return shared(tuple(range(span.start - halo, span.stop + halo) for span in box), whole(shape))


def index_of(box: Box, within: Box | None = None) -> tuple[Any, ...]:
    """Into an array that holds `within`, or else the whole. It may have further axes in front."""
    firsts = [0] * len(box) if within is None else [span.start for span in within]
    parts = (slice(span.start - first, span.stop - first) for span, first in zip(box, firsts, strict=True))
    return (..., *parts, slice(None))
