"""Stacks too large for memory: streamed to OME-Zarr, on many workers if wanted, and resumable."""

import os

from gpurecon.storage.zarr import Volume
from gpurecon.volume.stream_maps import decompose_volume
from gpurecon.volume.stream_scan import reconstruct_volume

__all__ = ["Volume", "decompose_volume", "open_volume", "reconstruct_volume"]


def open_volume(path: str | os.PathLike[str]) -> Volume:
    """Open the OME-Zarr folder that gpurecon made at `path`, for reading.

    Returns a `Volume`. `volume[i]` reads slice i as (channels, rows, columns), in `volume.unit`.
    """
    return Volume(path)
