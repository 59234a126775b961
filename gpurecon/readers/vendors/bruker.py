"""Bruker SkyScan's .log."""

from pathlib import Path

from gpurecon.readers.recording import Recording
from gpurecon.readers.vendors.header import Header, HeaderReader, Numbered, numbered

_TO_AXIS = "Object to Source (mm)"
_TO_DETECTOR = "Camera to Source (mm)"


def header_of(path: Path) -> Header | None:
    header = Header.read(path) if path.suffix.lower() == ".log" else None
    return (
        header if header and (header.has(_TO_AXIS) or "skyscan" in header.text("Scanner").lower()) else None
    )


def views_of(header: Header) -> Numbered:
    names = header.text("Filename Prefix"), header.path.stem
    return numbered(header.path.parent, names, int(header.hint("Filename Index Length")))


def read(header: Header) -> Recording:
    def pitch() -> float:  # the camera's own pixel times its binning is up to 1.2% off
        pixel = header.positive("Image Pixel Size (um)") / 1000
        return pixel * header.positive(_TO_DETECTOR) / header.positive(_TO_AXIS)

    reading = HeaderReader(header, "Bruker", views_of(header), 0, lambda: header.level("Number Of Files"))
    sign = 1 if header.text("Rotation Direction").upper() == "CW" else -1
    reading.state(
        source_to_axis=lambda: header.positive(_TO_AXIS),
        source_to_detector=lambda: header.positive(_TO_DETECTOR),
        pitch=pitch,
        angles=lambda: reading.angles(0, header.number("Rotation Step (deg)"), sign),
    )
    reading.check_size("Number Of Rows", "Number Of Columns")
    reading.open_beam("Reference Intensity")
    reading.voltage("Source Voltage (kV)")
    part = max(0, int(header.hint("Current scan number", 1)) - 1)
    reading.axis_at(header.hint("Postalignment", header.hint(f"Sub-scan post alignment [{part}]")))
    reading.central_row(header.hint("Optical Axis (line)", (reading.rows - 1) / 2), "Optical Axis")
    if header.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        reading.recording.lost["heights"] = f"{header.path} is of a spiral scan, whose heights are not read"
    if (shifts := header.path.with_name(f"{header.path.stem}_TS.csv")).exists():
        reading.not_applied(f"the source's drift in {shifts.name}")
    return reading.recording
