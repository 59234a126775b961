"""A lab scanner's header of keys and values, and the numbered views beside it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError, brief
from gpurecon.readers import folders, pictures, tiff
from gpurecon.readers.angles import Angles, angles_in
from gpurecon.readers.recording import MAX_SIZES, PROJECTIONS, Lazy, Recording
from gpurecon.readers.table_parser import parse_table
from gpurecon.readers.text import check_not_grouped, parse_number, read_text

Numbered = dict[int, Path]


def _key(text: str) -> str:
    return "".join(text.lower().replace("µ", "u").replace("μ", "u").split())


@dataclass(frozen=True)
class Header:
    """Keys are found whatever their case and spaces, as "section/key", or as "key" in any section."""

    path: Path
    values: dict[str, list[str]]

    @classmethod
    def read(cls, path: Path, mark: str = "=") -> "Header":
        values = defaultdict(list)
        section = ""
        for line in map(str.strip, read_text(path).split("\n")):
            key, found, value = line.partition(mark)
            if line.startswith("[") and not found:
                section = _key(line[1:].partition("]")[0])
            elif found and not line.startswith((";", "#" if mark == "=" else ";")):  # TESCAN counts with #
                for name in (_key(key), f"{section}/{_key(key)}"):
                    values[name].append(value.strip().strip('"“”').strip())
        return cls(path, dict(values))

    def has(self, key: str) -> bool:
        return bool(self.text(key))

    def text(self, key: str) -> str:
        return self.values.get(_key(key), [""])[0]

    def number(self, key: str, default: float | None = None) -> float:
        name = key.rpartition("/")[2]
        texts = list(filter(None, self.values.get(_key(key), [])))
        if not texts and default is not None:
            return default
        if not texts:
            raise InputError(f"{self.path} states no {name}")
        numbers = {parse_number(re.split(r"\s[;#]", text)[0]) for text in texts}
        if len(numbers) > 1:
            raise InputError(f"{self.path} states {name} twice, as {brief(texts)}")
        if (number := numbers.pop()) is None or not abs(number) < 1e9:
            raise InputError(f"{self.path}: {name} is {brief(texts[0])}, which is not a usable number")
        return number

    def positive(self, key: str) -> float:
        if (number := self.number(key)) <= 0:
            raise InputError(f"{self.path}: {key.rpartition('/')[2]} is {number:g}, but must be above 0")
        return number

    def level(self, key: str) -> float:
        """A count or a grey level, in which a comma may mark thousands."""
        check_not_grouped(f"{self.path}: {key.rpartition('/')[2]}", self.text(key))
        return self.positive(key)

    def hint(self, key: str, default: float = 0.0) -> float:
        """A value that the scan can do without."""
        try:
            return self.number(key, default)
        except InputError:
            return default


def numbered(folder: Path, prefixes: Sequence[str], digits: int = 0) -> Numbered:
    """The TIFF files named by the first of `prefixes` that has any, here or in one folder within."""
    for place in (folder, *folders.folders_in(folder)):
        files = folders.pictures_in(place, tiff.SUFFIXES)
        for prefix in filter(None, prefixes):
            pattern = re.compile(re.escape(prefix) + r"[_ -]?(\d{1,12})", re.IGNORECASE)
            found = [(match[1], path) for path in files if (match := pattern.fullmatch(path.stem))]
            # scan1_0001 and scan10001 belong to different scans, so one form of name is kept.
            found = [each for each in found if len(each[0]) == digits] or found
            for form, _ in Counter(path.stem.removesuffix(index) for index, path in found).most_common(1):
                return {int(index): path for index, path in found if path.stem == form + index}
    return {}


class HeaderReader:
    """A cone-beam recording that is filled in from a header. What the header fails to state is `lost`."""

    def __init__(
        self, header: Header, vendor: str, views: Numbered, first: int, expected: Callable[[], float]
    ) -> None:
        """The views are numbered from `first`, and the header promises `expected` of them, or one more."""
        if not views:
            raise InputError(
                f"{header.path} is a {vendor} header, but its numbered TIFF views are not beside it"
            )
        try:
            self.count = int(min(expected(), MAX_SIZES["views"]))
        except InputError:
            self.count = len(views)
        first = 0 if 0 in views else 1 if min(views) == 1 and len(views) >= self.count else first
        numbers = [number for number in sorted(views) if number - first <= self.count] or sorted(views)
        self.header = header
        self.indices = np.array(numbers) - first
        data = pictures.open_stack([views[number] for number in numbers])
        if len(data.shape) != 3:
            raise InputError(
                f"the views beside {header.path} have shape {data.shape}, not that of grey pictures"
            )
        self.recording = Recording(
            header.path,
            f"{vendor}, {len(numbers)} TIFF files",
            data,
            PROJECTIONS,
            stated={"beam": "cone", "values": "counts"},
            doubted=frozenset({"offset", "direction", "roll"}),
            linked_files={header.path},
        )
        if len(numbers) < self.count:
            self.recording.note(
                f"only {len(numbers)} of its {self.count} views are there; each keeps its own angle"
            )
        elif len(numbers) < len(views):
            self.recording.note(
                f"{len(views) - len(numbers)} files beyond its {self.count} views are left out"
            )

    @property
    def rows(self) -> int:
        return self.recording.data.shape[1]

    @property
    def cells(self) -> int:
        return self.recording.data.shape[2]

    def state(self, **values: Callable[[], Any]) -> None:
        for name, value in values.items():
            self.recording.state(name, value)

    def check_size(self, rows: str, cells: str) -> None:
        """Views that were binned or turned since have another pitch than the header's."""
        stated = self.header.hint(rows, self.rows), self.header.hint(cells, self.cells)
        if stated != (self.rows, self.cells):
            self.recording.lost["pitch"] = (
                f"{self.header.path} describes views of {stated[1]:g}×{stated[0]:g} cells, but those beside "
                "it "
                f"have {self.cells}×{self.rows}; correct it"
            )

    def open_beam(self, key: str) -> None:
        try:
            if self.header.has(key) and self.header.number(key):
                self.recording.fields["flat"] = [Lazy.of(self.header.path, self.header.level(key))]
        except InputError as error:
            self.recording.lost["flat"] = str(error)

    def axis_at(self, cells_from_middle: float) -> None:
        """A first guess, of unknown sign, for when the scan itself shows no axis."""
        if abs(cells_from_middle) < self.cells / 2 - 1:
            self.recording.stated["centre"] = (self.cells - 1) / 2 + cells_from_middle

    def central_row(self, row: float, key: str) -> None:
        if 0 <= row <= self.rows:
            self.recording.stated["central_row"] = float(row)
        else:
            self.recording.note(
                f"its {key} lies off the detector, so the middle row is taken as the central one"
            )

    def not_applied(self, *keys: str, usual: float = 0.0) -> None:
        """Name those that differ from their `usual` value."""
        for key in (key for key in keys if self.header.hint(key, usual) != usual):
            self.recording.note(f"its {key.rpartition('/')[2]} of {self.header.hint(key):g} is not applied")

    def voltage(self, key: str) -> None:
        self.recording.label = f"{kv:.0f} kV" if (kv := self.header.hint(key)) else ""

    def angles(self, start: float, step: float, sign: int, log: Path | None = None) -> Angles:
        """In even steps; or from the `log` of each view's angle, if it is there and is this scan's."""
        if not step:
            raise InputError(f"{self.header.path} states an angular step of 0")
        turned = step * self.indices
        if log and log.is_file():
            self.recording.linked_files.add(log)
            try:
                logged = _logged_angles(log)
            except InputError as error:
                if log.suffix.lower() == ".ang":  # which the header asks for
                    raise
                self.recording.note(f"even steps are used, since {error}")
                return Angles(sign * (start + turned), "deg", self.header.path.name)
            if max(self.count, self.indices[-1] + 1) <= len(logged) <= self.count + 1:
                turned = np.unwrap(logged, period=360)[self.indices] - logged[0]
                self.recording.remark(f"the angles are those of {log.name}")
            else:
                self.recording.note(
                    f"{log.name} lists {len(logged)} angles for {self.count} views, so even steps are used"
                )
        return Angles(sign * (start + turned), "deg", self.header.path.name)


def _logged_angles(path: Path) -> np.ndarray:
    """Other numbers may stand above the table's header."""
    lines = re.sub(r"(?m)^(\s*\d+) ?:", r"\1 ", read_text(path)).split(
        "\n"
    )  # a view's number may end in a colon
    first = next((at for at, line in enumerate(lines) if re.search("(?i)angle|rotpos", line)), 0)
    return angles_in(path, parse_table(path, "\n" * first + "\n".join(lines[first:]))).degrees(None)
