"""Bruker SkyScan's .log."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.poses import Pose, Statement, with_each_sign
from gpurecon.readers.recording import Recording
from gpurecon.readers.table_parser import read_table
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


def _read_optical_axis(reading: HeaderReader) -> None:
    """Other programs count its line from the last row, which no document confirms."""
    line = reading.header.hint("Optical Axis (line)", (reading.rows - 1) / 2)
    reading.central_row(line, "Optical Axis")
    stated = reading.recording.stated
    rows_apart = 2 * line + 0.5 - reading.rows
    if "central_row" in stated and "pitch" in stated and abs(rows_apart) > 1:
        from_last = Pose(rise=rows_apart * stated["pitch"])
        what = f"{reading.header.path.name}'s Optical Axis"
        reading.recording.statements.append(Statement(what, "row_offset", (from_last,), from_last))


def _read_drift(reading: HeaderReader, path: Path) -> None:
    """The table's last two columns are each view's shifts, in pixels."""
    recording = reading.recording
    if not path.exists() or "pitch" not in recording.stated:
        return
    recording.linked_files.add(path)
    try:
        pixels = read_table(path).values[:, -2:]
        if pixels.shape[1] < 2 or not reading.indices[-1] < len(pixels) <= reading.count + 1:
            raise InputError(f"it does not list two shifts for each of {reading.count} views")
    except InputError as error:
        recording.note(f"the drift in {path.name} is not applied, which may blur the image: {error}")
        return
    shifts = (pixels - np.median(pixels, axis=0))[reading.indices] * recording.stated["pitch"]
    if shifts.any():
        recording.statements.append(Statement(f"the drift in {path.name}", "shifts", with_each_sign(shifts)))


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
    _read_optical_axis(reading)
    if header.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        reading.recording.lost["heights"] = f"{header.path} is of a spiral scan, whose heights are not read"
    reading.not_applied("Number Of Horizontal Offset Positions", usual=1)
    _read_drift(reading, header.path.with_name(f"{header.path.stem}_TS.csv"))
    return reading.recording
