"""Planes of a Zarr array, with its own codec and names. Zarr's scheduling takes longer than the writing."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.storage.writing import replace_whole
from gpurecon.threads import on_threads


class Level:
    """An array of (planes, slices, rows, columns), whose chunks each lie within one plane and slice."""

    def __init__(self, volume: Path, array: Any) -> None:
        self.shape: tuple[int, ...] = array.shape
        self._folder = volume / array.path
        self._chunk = array.chunks[2:]
        self._key = array.metadata.encode_chunk_key
        (self._codec,) = array.compressors

    def _chunks(self, plane: int, index: int) -> Iterator[tuple[Path, tuple[slice, slice]]]:
        height, width = self._chunk
        for down, across in np.ndindex(-(-self.shape[2] // height), -(-self.shape[3] // width)):
            place = np.s_[down * height : (down + 1) * height, across * width : (across + 1) * width]
            yield self._folder / self._key((plane, index, down, across)), place

    def write(self, plane: int, index: int, values: np.ndarray) -> None:
        for file, place in self._chunks(plane, index):
            part = values[place]
            chunk = np.full(self._chunk, np.nan, "<f4")
            chunk[: len(part), : part.shape[1]] = part
            file.parent.mkdir(parents=True, exist_ok=True)
            replace_whole(file, self._codec.encode(chunk))

    def read(self, plane: int, index: int) -> np.ndarray:
        """NaN where a chunk is missing or damaged."""
        values = np.full(self.shape[2:], np.nan, np.float32)
        for file, place in self._chunks(plane, index):
            try:
                chunk = np.frombuffer(self._codec.decode(file.read_bytes()), "<f4").reshape(self._chunk)
            except (FileNotFoundError, ValueError, RuntimeError):
                continue
            rows, columns = values[place].shape
            values[place] = chunk[:rows, :columns]
        return values


def _halved(image: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 * 2 for side in image.shape)
    pairs = image[0:rows:2] + image[1:rows:2]
    return (pairs[:, 0:columns:2] + pairs[:, 1:columns:2]) / 4


def write_pyramid(levels: Sequence[Level]) -> None:
    """Each level from the one before. Those of earlier releases keep every slice."""
    for fine, coarse in itertools.pairwise(levels):
        joined = 1 if coarse.shape[1] == fine.shape[1] else 2

        def write(
            place: tuple[int, ...], fine: Level = fine, coarse: Level = coarse, joined: int = joined
        ) -> None:
            plane, index = place
            halves = [_halved(fine.read(plane, joined * index + step)) for step in range(joined)]
            coarse.write(plane, index, np.mean(halves, axis=0))

        collections.deque(on_threads(write, np.ndindex(coarse.shape[:2])), 0)
