"""gpurecon's own scan file."""

import json
import os
from dataclasses import asdict
from pathlib import Path

from gpurecon import hdf5, stored
from gpurecon.arrays import to_host
from gpurecon.io.angles import Angles
from gpurecon.io.recording import AXES, Recording, Tree
from gpurecon.prep.report import Repairs
from gpurecon.scan import Scan


def write(scan: Scan, path: str | os.PathLike[str], overwrite: bool) -> None:
    with hdf5.create(path, "scan", overwrite) as file:
        file["sinogram"] = to_host(scan.sinogram)
        file["sinogram"].attrs["axes"] = AXES[-scan.sinogram.ndim :]
        if scan.weights is not None:
            file["weights"] = to_host(scan.weights)
        file.attrs["repairs"] = json.dumps(asdict(scan.repairs))
        stored.write_geometry(file, scan.geometry)
        stored.write_labels(file, scan)


def read(path: Path, tree: Tree) -> Recording:
    with hdf5.open_stored(path, "scan") as file:
        stated = stored.geometry_as_json(stored.read_geometry(file)) | stored.read_labels(file)
        repairs = stored.with_tuples(json.loads(file.attrs["repairs"]))
        data = tree["sinogram"]
    stated |= {
        "angles": Angles(tree["geometry/angles_deg"].vector("angles_deg"), "deg"),
        "beam": "curved" if stated.get("curved") else stated["beam"],
        "bins": stated["bin_edges_kev"],
        "values": "line-integrals",
        "earlier_repairs": Repairs(**repairs),
    }
    return Recording(
        path, "gpurecon scan", data, AXES[-len(data.shape) :], weights=tree.get("weights"), stated=stated
    )
