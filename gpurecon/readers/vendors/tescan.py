"""TESCAN's, formerly XRE's, two files of settings. Either is enough."""

from pathlib import Path

from gpurecon.readers import pictures
from gpurecon.readers.recording import Recording
from gpurecon.readers.vendors.header import Header, HeaderReader, Numbered, numbered

_MARKS = {"acquisition settings xre.txt": "=", "scan settings.txt": ":"}
_FIELDS = {"flat": "io", "dark": "di"}


def header_of(path: Path) -> Header | None:
    return Header.read(path, mark) if (mark := _MARKS.get(path.name.lower())) else None


def views_of(header: Header) -> Numbered:
    return numbered(header.path.parent, [header.text("File base name"), "scan_"], 6)


def read(header: Header) -> Recording:
    def first(*keys: str) -> str:
        return next(filter(header.has, keys), keys[0])

    def count() -> float:
        return header.level(first("total projections", "number projections", "# projections", "projections"))

    def pitch() -> float:
        if header.has(
            key := first("CT-parameters IN/Pixel size", "Binned pixelsize (mm)", "Binned pixel size")
        ):
            return header.positive(key)
        scale = 1 if header.has("CT-parameters IN/Voxel size") else 1000  # the other file gives µm
        return header.positive("Voxel size") / scale * header.positive("SDD") / header.positive("SOD")

    def angles() -> object:
        start = header.number(first("CT start angle", "Start angle"))
        stop = header.number(first("CT stop angle", "Last angle"))
        return reading.angles(start, (stop - start) / count(), 1)

    reading = HeaderReader(header, "TESCAN", views_of(header), 0, count)
    reading.state(
        source_to_axis=lambda: header.positive("SOD"),
        source_to_detector=lambda: header.positive("SDD"),
        pitch=pitch,
        angles=angles,
    )
    reading.check_size("Camera settings/Rows", "Camera settings/Columns")
    reading.voltage(first("kV set value", "Tube voltage"))
    reading.axis_at(header.hint("COR", reading.cells / 2) - reading.cells / 2)
    reading.central_row(header.hint("VC", reading.rows / 2) - 0.5, "VC")
    for part, prefix in _FIELDS.items():
        if files := numbered(header.path.parent, [prefix]):
            reading.recording.fields[part] = [pictures.open_one(files[number]) for number in sorted(files)]
    reading.not_applied("Tilt", "Skew", "Slant")
    if abs(across := header.hint("HC", reading.cells / 2) - reading.cells / 2) > reading.cells / 20:
        reading.recording.note(
            f"its HC lies {across:g} cells from the middle; that is taken as part of the offset"
        )
    if header.hint("vertical speed"):
        reading.recording.lost["heights"] = f"{header.path} is of a helical scan, whose heights are not read"
    return reading.recording
