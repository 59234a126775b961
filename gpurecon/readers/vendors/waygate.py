"""Waygate's, formerly GE phoenix's, .pca."""

from pathlib import Path

from gpurecon.readers.recording import Recording
from gpurecon.readers.vendors.header import Header, HeaderReader, Numbered, numbered

_COUNT = "CT/NumberImages"  # another section has this key too


def header_of(path: Path) -> Header | None:
    return Header.read(path) if path.suffix.lower() == ".pca" else None


def views_of(header: Header) -> Numbered:
    return numbered(header.path.parent, [header.path.stem], 5)


def read(header: Header) -> Recording:
    def pitch(voxel: str) -> float:
        return header.positive(voxel) * header.positive("FDD") / header.positive("FOD")

    reading = HeaderReader(header, "Waygate", views_of(header), 1, lambda: header.level(_COUNT))
    reading.state(
        source_to_axis=lambda: header.positive("FOD"),
        source_to_detector=lambda: header.positive("FDD"),
        pitch=lambda: pitch("VoxelSizeX"),
        angles=lambda: reading.angles(
            0, header.number("RotationSector") / header.level(_COUNT), 1, header.path.with_suffix(".pcp")
        ),
    )
    reading.check_size("Image/DimY", "Image/DimX")
    reading.open_beam("FreeRay")
    reading.voltage("Xray/Voltage")
    reading.axis_at(header.hint("Geometry/CalibValue"))
    reading.not_applied("Geometry/Tilt", "Geometry/DetectorRot", "NoRotation")
    if header.hint("Trajectory/Active"):
        reading.recording.lost["heights"] = f"{header.path} is of a helical scan, whose heights are not read"
    return reading.recording
