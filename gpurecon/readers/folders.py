"""Which pictures in a folder are the views, and which the flats and darks. Only their names tell."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers import fields, pictures, png, tiff
from gpurecon.readers.patterns import natural_order
from gpurecon.readers.recording import Recording
from gpurecon.readers.text import words_of
from gpurecon.storage.reading import reading

_MOST_SERIES = 50  # with more, the names are not those of series


class _Series(NamedTuple):
    """Files whose names differ only in their numbers, or those in one folder."""

    words: frozenset[str]  # of the names, but for those that any scan might have
    files: list[Path]
    folder: Path | None = None

    @property
    def name(self) -> str:
        return self.folder.name if self.folder else self.files[0].name + " and others" * (len(self.files) > 1)

    @property
    def part(self) -> str | None:
        return fields.plain_part(self.words) or fields.short_part(self.words)

    @property
    def other_words(self) -> frozenset[str]:
        return fields.other_words(self.words)


def _entries(folder: Path) -> list[Path]:
    with reading(folder, "a folder"):
        return [path for path in folder.iterdir() if not path.name.startswith(".")]


def pictures_in(folder: Path, suffixes: Sequence[str], left_out: Collection[Path] = ()) -> list[Path]:
    """Of a folder that may not be readable, since it may be no part of the scan."""
    try:
        found = [path for path in _entries(folder) if path.suffix.lower() in suffixes]
    except InputError:
        return []
    return [path for path in found if not (left_out and path.resolve() in left_out)]


def folders_in(folder: Path) -> list[Path]:
    return natural_order(path for path in _entries(folder) if path.is_dir())


def suffixes_in(folder: Path) -> tuple[str, ...]:
    """Beside TIFF files, a PNG file is a preview."""
    places = [folder, *folders_in(folder)]
    return tiff.SUFFIXES if any(pictures_in(place, tiff.SUFFIXES) for place in places) else png.SUFFIXES


def _series_of(files: Sequence[Path]) -> list[_Series]:
    groups = defaultdict(list)
    for path in natural_order(files):
        groups[tuple(words_of(path.stem)), fields.telling_words(path.stem)].append(path)
    return [_Series(words, own) for (_, words), own in groups.items()]


def _main(series: list[_Series]) -> _Series:
    """The longest series that is not plainly a flat or a dark."""
    unmarked = {frozenset[str](), *(each.words for each in series if not each.part)}
    return max(
        series,
        key=lambda s: (
            len(s.files) * (1 if not fields.plain_part(s.words) else 0.2 * (s.other_words not in unmarked))
        ),
    )


def _field(series: _Series, views: _Series, inside: bool) -> str | None:
    """A specimen may be called white or dark too, so a name with other words in it takes more evidence."""
    part = series._replace(words=series.words - views.words).part
    count = len(series.files)
    total = len(views.files)
    like_a_scan = total > 1 and abs(count - total) <= total / 10
    if part and not fields.plain_part(series.words):  # a short name, which a specimen may have too
        return None if like_a_scan or count > total else part
    if not series.other_words:
        return None if like_a_scan and series.folder and series.words & {"white", "dark"} else part
    same = series.other_words == views.other_words and not like_a_scan
    return part if same or (inside and count < total / 2) else None


def _take(recording: Recording, part: str, found: list[_Series], sure: bool) -> None:
    recording.fields[part] = [pictures.open_one(path, alone=True) for each in found for path in each.files]
    said = f"the {part} is taken as {', '.join(each.name for each in found)}"
    if sure and all(fields.plain_part(each.words) and not each.other_words for each in found):
        recording.remark(said)
    else:
        recording.note(f"{said}, by its name; --{part} gives another")


def _missing_number(files: Sequence[Path]) -> int | None:
    """The first that is left out of a numbering which otherwise goes in even steps."""
    found = [re.findall(r"\d{1,15}", path.stem) for path in files]
    if (
        len(files) < 6
        or len({len(each) for each in found}) != 1
        or len({tuple(each[:-1]) for each in found}) != 1
    ):
        return None
    numbers = np.array([int((each or ["0"])[-1]) for each in found])
    steps = np.diff(numbers)
    if (
        steps.min() < 1
        or np.mean(steps == steps.min()) < 0.8
        or (steps % steps.min()).any()
        or not np.ptp(steps)
    ):
        return None
    return int(numbers[np.argmax(steps > steps.min())] + steps.min())


def _strays(series: list[_Series], main: _Series) -> list[_Series]:
    """Previews, slices and the like: series of another shape, or a few files under another name."""
    others = [each for each in series if each is not main]
    if 3 * sum(len(each.files) for each in others) < len(main.files):
        return others
    if len(others) > _MOST_SERIES or not others:
        return []
    shape = pictures.open_one(main.files[0], alone=True).shape
    return [each for each in others if _shape_of(each) != shape]


def _shape_of(series: _Series) -> tuple[int, ...] | None:
    try:
        return pictures.open_one(series.files[0], alone=True).shape
    except InputError:
        return None


def _likely_part(stray: _Series, views: _Series) -> str | None:
    """By its values: a dark is darker than any view, and a flat as bright as their air all over."""
    if _shape_of(stray) != _shape_of(views):
        return None
    try:
        own, view = (pictures.open_one(each.files[0], alone=True).whole() for each in (stray, views))
    except InputError:
        return None
    (low, middle), (darkest, air) = np.quantile(own, (0.05, 0.5)), np.quantile(view, (0.01, 0.95))
    if middle <= darkest and middle < 0.6 * air:
        return "dark"
    return "flat" if low > (darkest + air) / 2 else None


def read_files(paths: Sequence[Path], given: Collection[str] = (), *, chosen: bool = True) -> Recording:
    """Those named as flats or darks are taken as such, unless the user has `given` that part.

    `chosen` says that the user named the files, so that none is a stray.
    """
    series = _series_of(paths)
    main = _main(series)
    parts = [_field(each, main, inside=True) for each in series]
    kept = [each for each, part in zip(series, parts, strict=True) if not part]
    strays = [] if chosen else _strays(kept, main)
    kept = [each for each in kept if not any(each is stray for stray in strays)]
    recording = pictures.read_views([path for each in kept for path in each.files])
    for part in (part for part in fields.PARTS if part in parts and part not in given):
        _take(recording, part, [each for each, own in zip(series, parts, strict=True) if own == part], True)
    if strays:
        recording.note(f"the views are taken as {main.name}, without {', '.join(s.name for s in strays[:4])}")
    for stray in strays[:4]:
        if (likely := _likely_part(stray, main)) and likely not in (*recording.fields, *given):
            recording.note(f"{stray.name} looks like its {likely}, and is not used; give it with --{likely}")
    if not chosen and 1 < len(kept) <= len(paths) / 2:
        names = " and ".join(each.files[0].name for each in kept[:2])
        recording.uneven = (
            f"its files are named in several ways, such as {names}; name one series, as in p_*.tif"
        )
    elif len(kept) == 1 and (number := _missing_number(main.files)) is not None:
        recording.uneven = f"the numbers of its files have a gap at {number}"
    return recording


def _folder_series(folder: Path, suffixes: Sequence[str], left_out: Collection[Path]) -> list[_Series]:
    found = (
        _Series(fields.telling_words(path.name), pictures_in(path, suffixes, left_out), path)
        for path in folders_in(folder)
    )
    return [each._replace(files=natural_order(each.files)) for each in found if each.files]


def _home(folder: Path, suffixes: Sequence[str], left_out: Collection[Path]) -> _Series:
    """The folder that holds the views: this one, or the only one within."""
    own = _series_of(pictures_in(folder, suffixes, left_out))
    holders = _folder_series(folder, suffixes, left_out)
    loose = [path for each in own if not each.part or each.other_words for path in each.files]
    if holders:
        main = _main(holders)
        holders = [
            each
            for each in holders
            if not _field(each, main, True) and (each.other_words or not each.part or each is not main)
        ]
    if loose and all(len(loose) >= len(each.files) for each in holders):
        return _Series(fields.telling_words(folder.name), loose, folder)
    if loose and not all(each.part for each in own):
        holders.append(_Series(frozenset(), loose, folder))
    if len(holders) != 1:
        names = ", ".join(f"{each.name} ({len(each.files)})" for each in holders)
        raise InputError(
            f"{folder} has pictures in several places: {names}; name the folder, or one for each channel"
            if holders
            else f"{folder} holds no TIFF or PNG projections"
        )
    return holders[0]


def read_folder(folder: Path, given: Collection[str] = (), left_out: Collection[Path] = ()) -> Recording:
    """The views are in `folder` or in one folder within. Flats and darks lie beside them, or one level up.

    `left_out` are the files that the user has named as the `given` parts.
    """
    suffixes = suffixes_in(folder)
    home = _home(folder, suffixes, left_out)
    assert home.folder is not None
    recording = read_files(pictures_in(home.folder, suffixes, left_out), given, chosen=False)
    recording.path = folder
    for place in (home.folder, home.folder.parent):
        inside = place.is_relative_to(folder)
        if not (wanted := [part for part in fields.PARTS if part not in (*recording.fields, *given)]):
            break
        try:
            nearby = [
                each for each in _folder_series(place, suffixes, left_out) if each.folder != home.folder
            ]
        except InputError:  # the folder above may be closed to this user
            break
        nearby += [] if place == home.folder else _series_of(pictures_in(place, suffixes, left_out))
        for part in wanted:
            if found := [each for each in nearby if _field(each, home, inside) == part]:
                _take(recording, part, found, inside)
            elif alike := [each.name for each in nearby if each.part == part]:
                recording.remark(
                    f"{alike[0]} is taken as another scan, not as its {part}; --{part} can name it"
                )
    return recording
