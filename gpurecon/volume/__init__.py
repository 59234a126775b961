"""Stacks too large for memory: streamed to OME-Zarr, on many workers if wanted, and resumable."""

import os

from gpurecon.volume.decomposition import decompose_volume
from gpurecon.volume.reconstruction import reconstruct_volume
from gpurecon.volume.store import Volume

__all__ = ["Volume", "decompose_volume", "open_volume", "reconstruct_volume"]


def open_volume(path: str | os.PathLike[str]) -> Volume:
    """A volume that gpurecon made, for reading."""
    return Volume(path)
