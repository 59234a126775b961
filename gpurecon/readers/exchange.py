"""HDF5 laid out as Data Exchange."""

from pathlib import Path

from gpurecon.readers.hdf import length_mm
from gpurecon.readers.named import angles_of
from gpurecon.readers.recording import PROJECTIONS, Recording, Tree

DATA = "exchange/data"
_AXES = {"theta": "views", "y": "rows", "x": "detectors", "energy": "channels"}


def read(path: Path, tree: Tree) -> Recording:
    data = tree[DATA]
    axes = tuple(_AXES.get(name.strip(), "") for name in data.attributes.get("axes", "theta:y:x").split(":"))
    usable = all(axes) and len(axes) == len(data.shape)
    recording = Recording(
        path, "Data Exchange", data, axes if usable else None, PROJECTIONS,
        flat=tree.get("exchange/data_white"), dark=tree.get("exchange/data_dark"),
    )  # fmt: skip
    if theta := tree.get("exchange/theta"):
        recording.stated["angles"] = angles_of("theta", theta)
    # The detector's own pixel size is no use, since a lens usually stands before it.
    if pitch := length_mm(tree.get("measurement/instrument/detector/actual_pixel_size_x")):
        recording.stated["pitch"] = pitch
    return recording
