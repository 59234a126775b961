"""Images as NIfTI-1, for 3D Slicer. Its x, y and z are the scanner's, which are right-handed."""

import gzip
import json
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.storage.image import Image
from gpurecon.storage.reading import check_format_version, check_size, reading
from gpurecon.storage.writing import atomic_write

SUFFIXES = (".nii", ".nii.gz")
FORMAT_VERSION = 1


def write(image: Image, path: Path, overwrite: bool) -> None:
    import nibabel

    stack = image.values.reshape(-1, *image.values.shape[-3:])
    pixel = image.pixel or 1.0
    voxels = stack[:, :, ::-1].transpose(3, 2, 0, 1)  # row 0 is at the top, and y points up
    affine = np.diag([pixel, pixel, image.slice_spacing or pixel, 1])
    affine[:3, 3] = image.middle_mm - affine.diagonal()[:3] * (np.array(voxels.shape[:3]) - 1) / 2
    made: Any = nibabel.Nifti1Image(voxels[..., 0] if len(image.names) == 1 else voxels, affine)
    made.set_qform(affine, "scanner")
    made.set_sform(affine, "scanner")
    made.header.set_xyzt_units("mm" if image.pixel else "unknown")
    labels = {
        "gpurecon_format": FORMAT_VERSION,
        "names": image.names,
        "unit": image.unit,
        "notes": image.notes,
    }
    made.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(labels).encode()))
    with atomic_write(path, overwrite) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
                made.to_stream(packed)
        else:
            made.to_stream(file)


def read(path: Path) -> Image:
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
        stored = nibabel.as_closest_canonical(stored)
        voxels = stored.get_fdata(dtype=np.float32).reshape(*(*stored.shape, 1)[:3], -1)
        values = voxels.transpose(2, 3, 1, 0)[:, :, ::-1]
        pixel, _, spacing = (
            stored.affine.diagonal()[:3].tolist()
            if stored.header.get_xyzt_units()[0] == "mm"
            else (None,) * 3
        )
        middle = stored.affine[:3] @ [*((np.array(voxels.shape[:3]) - 1) / 2), 1]
        names = labels.get("names", [f"channel {channel}" for channel in range(values.shape[1])])
        return Image(
            values if len(values) > 1 else values[0],
            names,
            labels.get("unit", "1/mm"),
            pixel,
            spacing,
            labels.get("notes", ()),
            tuple(middle.round(6).tolist()),
        )
