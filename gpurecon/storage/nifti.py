"""Images as NIfTI-1, for ITK and 3D Slicer. Its x, y and z are the scanner's, which are right-handed.

NIfTI's fourth axis is time, so each plane gets a file of its own. The first lists the others.
"""

import contextlib
import gzip
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpurecon.errors import InputError, warn_of
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image
from gpurecon.storage.reading import check_format_version, check_size, reading
from gpurecon.storage.writing import check_written, new_file

SUFFIXES = (".nii", ".nii.gz")
FORMAT_VERSION = 2
_MM = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}
_LARGEST_SIDE = 32_767
_TAG = r"\.\d+-[\w+-]*"


def _stem_and_suffix(path: Path) -> tuple[str, str]:
    length = len(next(suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)))
    return path.name[:-length], path.name[-length:]


def _beside(path: Path, tag: str) -> Path:
    stem, suffix = _stem_and_suffix(path)
    return path.with_name(stem + tag + suffix)


def files_beside(path: Path) -> list[Path]:
    """Those that are named as the further planes of `path` would be; none for another format."""
    if not path.name.lower().endswith(SUFFIXES) or not path.parent.is_dir():
        return []
    pattern = _TAG.join(map(re.escape, _stem_and_suffix(path)))
    return sorted(each for each in path.parent.iterdir() if re.fullmatch(pattern, each.name))


def _write_plane(image: Image, plane: int, labels: dict[str, Any], file: BinaryIO, packed: bool) -> None:
    import nibabel

    stack = image.values.reshape(-1, *image.values.shape[-3:])
    pixel = image.pixel or 1.0
    voxels = stack[:, plane, ::-1].T  # row 0 is at the top, and y points up
    affine = np.diag([pixel, pixel, image.slice_spacing or pixel, 1])
    affine[:3, 3] = image.middle_mm - affine.diagonal()[:3] * (np.array(voxels.shape) - 1) / 2
    made: Any = nibabel.Nifti1Image(voxels, affine)
    made.set_qform(affine, "scanner")
    made.set_sform(affine, "scanner")
    made.header.set_xyzt_units("mm" if image.pixel else "unknown")
    made.header["descrip"] = f"{image.names[plane]}, {image.unit}".encode("ascii", "replace")[:79]
    own = {"gpurecon_format": FORMAT_VERSION, "names": [image.names[plane]], "unit": image.unit}
    text = json.dumps(own | {"notes": image.notes} | labels).encode()
    made.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text))
    with gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else contextlib.nullcontext(file) as stream:
        made.to_stream(stream)


def _is_ours(path: Path) -> bool:
    with contextlib.suppress(InputError):
        return "set" in _opened(path)[1]
    return False


def write(image: Image, path: Path, overwrite: bool) -> None:
    if max(image.values.shape) > _LARGEST_SIDE:
        raise InputError(f"cannot write {path}: NIfTI holds at most {_LARGEST_SIDE} voxels a side; use .h5")
    words = ("-".join(re.findall(r"[\w+]+", name))[:40] for name in image.names)
    tags = [f".{plane}-{word}" for plane, word in enumerate(words)][1:]
    paths = [path, *(_beside(path, tag) for tag in tags)]
    stale = [each for each in files_beside(path) if overwrite and each not in paths and _is_ours(each)]
    shared = {"set": digest(image.values)[:16]}
    with contextlib.ExitStack() as files:  # so none takes its place before all are written
        for plane, own in enumerate(paths):
            file = files.enter_context(new_file(own, overwrite))
            labels = shared | {"planes_beside": [] if plane else tags}
            _write_plane(image, plane, labels, file, packed=path.suffix.lower() == ".gz")
            check_written(file)
    for each in stale:
        each.unlink()


def _opened(path: Path) -> tuple[Any, dict[str, Any]]:
    import nibabel

    with reading(path, "a NIfTI file"):
        stored: Any = nibabel.load(path)
        check_size(str(path), stored.shape)
        texts = (
            each.get_content().rstrip(b"\0") for each in stored.header.extensions if each.get_code() == 6
        )
        labels: dict[str, Any] = next(
            (json.loads(text) for text in texts if text.startswith(b'{"gpurecon_format"')), {}
        )
        check_format_version(path, "image", labels.get("gpurecon_format", 1), FORMAT_VERSION)
        return stored, labels


def _read_one(path: Path) -> tuple[Image, dict[str, Any]]:
    import nibabel

    stored, labels = _opened(path)
    with reading(path, "a NIfTI file"):
        scale = _MM.get(stored.header.get_xyzt_units()[0])
        is_placed = stored.header["qform_code"] or stored.header["sform_code"]
        affine = stored.affine if is_placed else np.diag([*stored.header["pixdim"][1:4], 1])
        voxels = stored.get_fdata(dtype=np.float32).reshape(*(*stored.shape, 1, 1)[:3], -1)
        turned = nibabel.as_closest_canonical(nibabel.Nifti2Image(voxels, affine))
        values = np.asarray(turned.dataobj).transpose(2, 3, 1, 0)[:, :, ::-1]
        steps = turned.affine[:3, :3]
        across, down, spacing = np.linalg.norm(steps, axis=0).tolist()
        middle = turned.affine[:3] @ [*((np.array(turned.shape[:3]) - 1) / 2), 1]
        if (steps.diagonal() < 0.9999 * np.linalg.norm(steps, axis=0)).any():
            warn_of([f"{path} is turned against its axes; it is read along its own rows and slices"])
        if abs(down / across - 1) > 1e-3:
            warn_of([f"{path} has pixels of {across:g} by {down:g}; they are taken as square, by the first"])
        image = Image(
            values=values if len(values) > 1 else values[0],
            names=labels.get("names", [f"channel {channel}" for channel in range(values.shape[1])]),
            unit=labels.get("unit", "1/mm"),
            pixel=scale and across * scale,
            slice_spacing=scale and spacing * scale,
            notes=labels.get("notes", ()),
            middle_mm=tuple((middle * (scale or 1)).round(6).tolist()),
        )
    return image, labels


def read(path: Path) -> Image:
    first, labels = _read_one(path)
    planes = [first]
    for tag in labels.get("planes_beside", ()):
        if not re.fullmatch(_TAG, str(tag)) or not _beside(path, tag).is_file():
            name = "{}{tag}{}".format(*_stem_and_suffix(path), tag=tag)
            raise InputError(f"{path} holds only {first.names[0]}, and needs {name} beside it")
        plane, own = _read_one(_beside(path, tag))
        if own.get("set") != labels["set"] or plane.values.shape != first.values.shape:
            raise InputError(f"{_beside(path, tag)} belongs to another image than {path}")
        planes.append(plane)
    values = np.concatenate([plane.values for plane in planes], axis=-3)
    return replace(first, values=values, names=tuple(name for plane in planes for name in plane.names))
