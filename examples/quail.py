"""Reconstruct the measured three-energy quail scan from 60 of its 720 views.

    python examples/quail.py FOLDER [PICTURE.png]

FOLDER holds the Low, Mid and High files of Cueva and Ehrhardt's data set
(github.com/evelyncueva/synergistic_multi_spectral_ct_dTV, data/bird).
"""

import argparse
from pathlib import Path

import numpy as np

import gpurecon as gr


def main(folder: Path, picture: Path) -> None:
    gr.io.check_output(picture, overwrite=False)
    full = gr.load([folder / f"*{energy}*.mat" for energy in ("Low", "Mid", "High")], offset="auto")
    grid, kept = gr.Grid(size=256, pixel=0.24), np.arange(full.geometry.views) % 12 == 0

    # The reference uses only the other views, so its noise is not the reconstruction's.
    reference = gr.reconstruct(full.select_views(~kept), gr.FBP("hann"), grid=grid)
    sparse = full.select_views(kept)
    results = {
        "FBP, 60 views": gr.reconstruct(sparse, gr.FBP("hann"), grid=grid),
        "ℓ0TDL, 60 views": gr.reconstruct(sparse, grid=grid),
    }
    for name, result in results.items():
        print(f"{name}: RMSE {10 * gr.metrics.rmse(result.image, reference.image).mean():.4f}/cm")
    gr.plot.compare({"FBP, the other 660 views": reference} | results).savefig(picture, dpi=150)
    print(f"wrote {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path, nargs="?", default=Path("quail.png"))
    try:
        main(**vars(parser.parse_args()))
    except gr.InputError as error:
        raise SystemExit(f"error: {error}") from None
