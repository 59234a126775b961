"""Nikon's .xtekct."""

import itertools
from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.readers.poses import Pose, Statement
from gpurecon.readers.recording import Recording
from gpurecon.readers.units import millimetres_in
from gpurecon.readers.vendors.header import Header, HeaderReader, Numbered, numbered

_LEAST_DEG = 0.2
_STEEP_DEG = 10  # under such a lean no ray has an opposite, so the search for the axis fails


def header_of(path: Path) -> Header | None:
    return Header.read(path) if path.suffix.lower() == ".xtekct" else None


def views_of(header: Header) -> Numbered:
    names = header.text("XTekCT/InputName"), header.text("XTekCT/Name"), header.path.stem
    return numbered(header.path.parent, names, int(header.hint("InputDigits")))


def _leans(tilt_deg: float) -> tuple[Pose, ...]:
    either = (False, True) if abs(tilt_deg) > _STEEP_DEG else (False,)
    return tuple(
        Pose(lean_deg=lean, is_reversed=is_reversed, is_mirrored=is_mirrored)
        for lean, is_reversed, is_mirrored in itertools.product((tilt_deg, -tilt_deg), either, either)
    )


def _angle_log(header: Header) -> Path:
    if header.text("AngleFile_Use").lower() not in ("true", "1"):
        return header.path.with_name("_ctdata.txt")
    names = header.path.stem, header.text("XTekCT/Name"), header.text("XTekCT/InputName")
    found = [path for path in header.path.parent.iterdir() if path.suffix.lower() == ".ang"]
    own = [path for name in names for path in found if path.stem.lower() == name.lower()]
    if not own and len(found) != 1:
        raise InputError(
            f"{header.path} says AngleFile_Use=True, but {header.path.stem}.ang is not beside it"
        )
    return (own or found)[0]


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
            _angle_log(header),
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
    reading.not_applied("VirtualDetectorOffsetX", "VirtualDetectorOffsetY", "ObjectOffsetY")
    statements = reading.recording.statements
    if rise := header.hint("DetectorOffsetY"):
        stated["row_offset"] = rise
        what = f"{header.path.name}'s DetectorOffsetY of {rise:g} mm"
        statements.append(Statement(what, "row_offset", (Pose(rise=-2 * rise),), likeliest=Pose()))
    if abs(tilt := header.hint("ObjectTilt")) > _LEAST_DEG:
        statements.append(Statement(f"{header.path.name}'s ObjectTilt of {tilt:g}°", "lean", _leans(tilt)))
    if abs(roll := header.hint("ObjectRoll")) > _LEAST_DEG:
        rolls = Pose(roll_deg=roll), Pose(roll_deg=-roll)
        statements.append(Statement(f"{header.path.name}'s ObjectRoll of {roll:g}°", "roll", rolls))
    return reading.recording
