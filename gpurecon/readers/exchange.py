"""HDF5 laid out as Data Exchange, with what tomoscan adds to it."""

from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.angles import Angles
from gpurecon.readers.hdf import first_number, length_mm, text_of
from gpurecon.readers.named import angles_of
from gpurecon.readers.recording import MAX_SIZES, PROJECTIONS, Lazy, Recording, Tree

DATA = "exchange/data"
_AXES = {"theta": "views", "y": "rows", "x": "detectors", "energy": "channels"}
_FIELDS = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}
_ACQUISITION = "process/acquisition/"
_INSTRUMENT = "measurement/instrument/"
# The detector's own pixel size is no use, since a lens usually stands before it.
_RESOLUTIONS = ("detection_system/objective/resolution", "objective/resolution")


def _is_placeholder(frames: Lazy) -> bool:
    """tomoscan writes one frame of zeros where none was taken."""
    one_frame = len(frames.shape) == 3 and frames.shape[0] == 1
    return not frames.size or (one_frame and not frames.read((slice(None),) * 3).any())


def _read_fields(recording: Recording, tree: Tree) -> None:
    for part, name in _FIELDS.items():
        if name in tree and not _is_placeholder(tree[name]):
            recording.fields[part] = [tree[name]]
        elif level := first_number(tree.get(f"{_ACQUISITION}{part}_fields/{part}_field_value")):
            recording.fields[part] = [Lazy.of(recording.path, level)]
            recording.remark(f"there are no {part} frames, so its {part}_field_value of {level:g} is used")


def _triggers(tree: Tree, views: int) -> np.ndarray | None:
    """For each view, its number among those that were triggered. They differ where frames were dropped."""
    ids, places = (tree.get(f"defaults/{name}") for name in ("NDArrayUniqueId", "HDF5FrameLocation"))
    if ids is None or places is None or not 0 < ids.size == places.size <= MAX_SIZES["views"]:
        return None
    own = ids.vector("NDArrayUniqueId")[[text_of(each).strip("/") == DATA for each in places.whole().ravel()]]
    return (own - own[0]).astype(int) if len(own) == views and (np.diff(own) > 0).all() else None


def _planned_angles(recording: Recording, tree: Tree, views: int) -> Angles | None:
    start, step, count = (
        first_number(
            tree.get(f"{_ACQUISITION}rotation/{name}") or tree.get(f"{_ACQUISITION}rotation/{short}")
        )
        for name, short in (
            ("rotation_start", "start"),
            ("rotation_step", "step"),
            ("num_angles", "num_angles"),
        )
    )
    if start is None or not step:
        return None
    recording.remark(f"there is no theta, so the angles go from {start:g}° in the planned steps of {step:g}°")
    return Angles(start + step * np.arange(np.clip(count or views, 1, MAX_SIZES["views"])), "deg")


def _read_angles(recording: Recording, tree: Tree, views: int) -> None:
    theta = tree.get("exchange/theta")
    angles = angles_of("theta", theta) if theta and theta.size else _planned_angles(recording, tree, views)
    if angles is None:
        return
    triggers = _triggers(tree, views) if len(angles.values) > views else None
    if triggers is not None and triggers[-1] < len(angles.values):
        recording.note(f"{len(angles.values) - views} views were dropped; each other keeps its own angle")
        angles = angles._replace(values=angles.values[triggers])
    recording.stated["angles"] = angles


def read(path: Path, tree: Tree) -> Recording:
    data = tree[DATA]
    axes = tuple(_AXES.get(name.strip(), "") for name in data.attributes.get("axes", "theta:y:x").split(":"))
    usable = all(axes) and "views" in axes and len(axes) == len(data.shape)
    recording = Recording(path, "Data Exchange", data, axes if usable else None, PROJECTIONS)
    _read_fields(recording, tree)
    try:
        _read_angles(recording, tree, (*data.shape, 0)[axes.index("views") if usable else 0])
    except InputError as error:
        recording.lost["angles"] = str(error)
    sizes = [length_mm(tree.get(_INSTRUMENT + "detector/actual_pixel_size_x"))]
    sizes += [length_mm(tree.get(_INSTRUMENT + name), "um") for name in _RESOLUTIONS]
    if pitch := next(filter(None, sizes), None):
        recording.stated["pitch"] = pitch
    return recording
