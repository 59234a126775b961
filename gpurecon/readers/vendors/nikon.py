"""Nikon's .xtekct."""

from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.readers.recording import Recording
from gpurecon.readers.units import millimetres_in
from gpurecon.readers.vendors.header import Header, HeaderReader, Numbered, numbered

_MOST_TILT_DEG = 0.2


def header_of(path: Path) -> Header | None:
    return Header.read(path) if path.suffix.lower() == ".xtekct" else None


def views_of(header: Header) -> Numbered:
    names = header.text("XTekCT/InputName"), header.text("XTekCT/Name"), header.path.stem
    return numbered(header.path.parent, names, int(header.hint("InputDigits")))


def read(header: Header) -> Recording:
    def length(key: str) -> float:
        if (scale := millimetres_in(header.text("XTekCT/Units") or "mm")) is None:
            raise InputError(f"{header.path}: its Units are not a known length")
        return header.positive(key) * scale

    reading = HeaderReader(header, "Nikon", views_of(header), 1, lambda: header.level("Projections"))
    reading.state(
        source_to_axis=lambda: length("SrcToObject"),
        source_to_detector=lambda: length("SrcToDetector"),
        pitch=lambda: length("DetectorPixelSizeX"),
        row_pitch=lambda: length("DetectorPixelSizeY") if header.has("DetectorPixelSizeY") else None,
        angles=lambda: reading.angles(
            header.number("InitialAngle", 0),
            header.number("AngularStep"),
            -1,
            header.path.with_name("_ctdata.txt"),
        ),
    )
    reading.check_size("DetectorPixelsY", "DetectorPixelsX")
    reading.open_beam("WhiteLevel")
    reading.voltage("XraykV")
    stated = reading.recording.stated
    if not reading.recording.lost:
        at_detector = (header.hint("CentreOfRotationTop") + header.hint("CentreOfRotationBottom")) / 2
        at_detector += header.hint("ObjectOffsetX") * stated["source_to_detector"] / stated["source_to_axis"]
        reading.axis_at((at_detector - header.hint("DetectorOffsetX")) / stated["pitch"])
    if rise := header.hint("DetectorOffsetY"):
        stated["row_offset"] = rise
        reading.recording.note(
            f"its DetectorOffsetY of {rise:g} mm is taken as --row-offset, whose sign is not sure"
        )
    if abs(tilt := header.hint("ObjectTilt")) > _MOST_TILT_DEG:
        reading.not_applied(f"its ObjectTilt of {tilt:g}°")
    return reading.recording
