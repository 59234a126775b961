"""What others have added to a volume's folder, such as labels and notes. It outlives the volume's slices."""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path

_OWN = re.compile(
    r"(gpurecon/|gpurecon/records/|\d\d?/)?\.z(attrs|group|array)|\.zmetadata|\d\d?(/\d+){4}|gpurecon/records/\d+\.0\.0"
    r"|gpurecon/unfinished|.*\.partial"  # Zarr's own half-written chunks
)


def foreign_files(volume: Path) -> list[Path]:
    """Relative to `volume`."""
    found = (path.relative_to(volume) for path in volume.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path for path in found if not _OWN.fullmatch(path.as_posix()))


def stored_attributes(volume: Path) -> dict[str, object]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((volume / ".zattrs").read_bytes()))
    return {}


def carry_over(files: list[Path], earlier: Path, new: Path) -> None:
    """The files stay in `earlier` too, so that a crash loses none."""
    for file in files:
        (new / file).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(earlier / file, new / file, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(earlier / file, new / file, follow_symlinks=False)
    for folder in {folder for file in files for folder in file.parents[:-1]}:
        shutil.copymode(earlier / folder, new / folder)
