"""The scan file."""

import json
import os
from dataclasses import asdict
from typing import Any

from gpurecon.arrays import to_host
from gpurecon.geometry import Geometry
from gpurecon.prep.report import Repairs
from gpurecon.scan import Scan
from gpurecon.storage import fields, hdf5


def write(scan: Scan, path: str | os.PathLike[str], overwrite: bool) -> None:
    with hdf5.create(path, "scan", overwrite) as file:
        file["sinogram"] = to_host(scan.sinogram)
        file["sinogram"].attrs["axes"] = ("rows", "channels", "views", "detectors")[-scan.sinogram.ndim :]
        if scan.weights is not None:
            file["weights"] = to_host(scan.weights)
        file.attrs.update(fields.labels_of(scan), repairs=json.dumps(asdict(scan.repairs)))
        fields.write_geometry(file, scan.geometry, scan.length_unit)


def read_header(path: str | os.PathLike[str]) -> tuple[Geometry, dict[str, Any], Repairs]:
    """The geometry, labels and repairs. The arrays are left to be read in parts."""
    with hdf5.open_stored(path, "scan") as file:
        file["sinogram"]  # its absence is damage to the file
        repairs = Repairs(**fields.with_tuples(json.loads(file.attrs["repairs"])))
        return fields.read_geometry(file), fields.read_labels(file), repairs
