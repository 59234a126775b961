"""Lab scanners' folders: a header, and a TIFF file for each view.

Each vendor's module gives `header_of` a path, if it is that vendor's; `views_of` a header; and `read`.
"""

from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.readers.patterns import natural_order
from gpurecon.readers.recording import Recording
from gpurecon.readers.vendors import bruker, nikon, tescan, waygate
from gpurecon.readers.vendors.header import Header
from gpurecon.storage.reading import reading


def _opened(path: Path) -> tuple[Any, Header] | None:
    for vendor in (nikon, bruker, waygate, tescan):
        if header := vendor.header_of(path):
            return vendor, header
    return None


def is_header(path: Path) -> bool:
    return _opened(path) is not None


def header_in(folder: Path) -> Path | None:
    """The one whose views are there. Several may describe the same views, such as a reconstruction's log."""
    with reading(folder, "a folder"):
        files = natural_order(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    scans: dict[Path, Path] = {}
    for path in files:
        try:
            found = _opened(path)
        except InputError:
            if path.suffix.lower() != ".log":  # any program may leave one
                raise
            continue
        if found and (views := found[0].views_of(found[1])):
            first = views[min(views)]
            if first not in scans or (
                first.name.startswith(path.stem) and len(path.stem) > len(scans[first].stem)
            ):
                scans[first] = path
    if len(scans) > 1:
        names = ", ".join(path.name for path in scans.values())
        raise InputError(f"{folder} holds several scans: {names}; name one header, or one for each channel")
    return next(iter(scans.values()), None)


def read(path: Path) -> Recording:
    found = _opened(path)
    assert found is not None
    return found[0].read(found[1])
