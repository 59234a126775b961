"""Names with wildcards, and the order of numbered files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """By the numbers in their names. Those may be angles, with a sign and decimals."""
    from natsort import natsorted, ns

    def key(path: Path) -> tuple[object, ...]:
        parts = re.split(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)", path.stem.lower())
        return path.parent, *(float(part) if at % 2 else part for at, part in enumerate(parts))

    ordered = natsorted(paths, alg=ns.PATH | ns.IGNORECASE)
    keys = list(map(key, ordered))
    alike = len({(own[0], *own[1::2]) for own in keys}) == 1 and len(set(keys)) == len(keys)
    return sorted(ordered, key=key) if alike and not _counts_after_a_mark(ordered) else ordered


def _counts_after_a_mark(ordered: list[Path]) -> bool:
    """As in p_-1, p_-2 and so on, where the hyphen is no sign."""
    return all(re.search(r"(?<![^\W_])-\d", path.stem) for path in ordered)


def exists(path: Path) -> bool:
    """Also for a name that the system refuses."""
    return os.path.exists(path)  # noqa: PTH110


def expand(pattern: str | os.PathLike[str]) -> list[Path]:
    """The files that a name means. Wildcards count only in the part that does not exist as it is written."""
    path = Path(pattern).absolute()
    path = path if exists(path) else Path(os.path.expanduser(pattern)).absolute()  # noqa: PTH111
    if exists(path) or "\0" in str(path):
        return [path]
    root = next(filter(exists, path.parents), Path(path.anchor))
    rest = str(path.relative_to(root))
    for wanted in (rest.replace("[", "[[]"), rest):  # brackets are first tried as part of the name
        if found := glob.glob(wanted, root_dir=root):  # noqa: PTH207
            return natural_order(root / name for name in found)
    return [path]
