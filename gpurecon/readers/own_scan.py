"""gpurecon's own scan file, as a recording like any other."""

from pathlib import Path

import numpy as np

from gpurecon.readers.angles import Angles
from gpurecon.readers.recording import AXES, Recording, Tree
from gpurecon.storage.fields import geometry_as_json
from gpurecon.storage.scan import read_header

_CURVED = {"fan": "curved", "cone": "curved-cone"}


def read(path: Path, tree: Tree) -> Recording:
    geometry, labels, repairs = read_header(path)
    stated = geometry_as_json(geometry) | labels
    data = tree["sinogram"]
    stated |= {
        "angles": Angles(geometry.angles_deg, "deg"),
        "beam": _CURVED[stated["beam"]] if stated.get("curved") else stated["beam"].removeprefix("posed "),
        "roll": stated.get("roll_deg"),
        "heights": Angles(np.array(stated["heights"])) if "heights" in stated else None,
        "bins": stated.get("bin_edges_kev"),
        "channel_names": stated.get("channel_names"),
        "values": "line-integrals",
        "earlier_repairs": repairs,
    }
    return Recording(
        path=path,
        kind="gpurecon scan",
        data=data,
        axes=AXES[-len(data.shape) :],
        weights=tree.get("weights"),
        stated=stated,
        saved_by_gpurecon=True,
    )
