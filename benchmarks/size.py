"""Scans of real size, and streaming within a limit on memory: python -m benchmarks.size [PART…]

`real` needs 25 GB of disk among the temporary files, and half an hour on two cores.
"""

import tempfile
from pathlib import Path

import numpy as np

import gpurecon as gr
from benchmarks import scans
from benchmarks.common import RESULTS, in_new_process, run_parts, table, timed
from tests import solids

_PHOTONS = 20_000
_COMMAND = """
import sys, time
from gpurecon.cli import main
sys.argv = ["gpurecon", *{arguments!r}]
began = time.perf_counter()
try:
    main()
except SystemExit as end:
    assert not end.code
answer = time.perf_counter() - began, time.process_time()
"""


def _command(*arguments: object) -> tuple[float, float, float]:
    """Its seconds, those of all its threads together, and its peak in MB of 10⁶ bytes."""
    seconds, peak = in_new_process(_COMMAND.format(arguments=list(map(str, arguments))))
    return *seconds, peak * 2**20 / 1e6


def _error(image: np.ndarray, truth: np.ndarray) -> float:
    return 10 * float(np.sqrt(np.mean((image - truth) ** 2)))


def _save_cuts(name: str, images: dict[str, np.ndarray]) -> None:
    """Through the axis, in a window of ±5%."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(images), 5), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0.019, vmax=0.021)
        axes.set_title(title)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=100)


def _beside_memory(views: int, half_angle_deg: float, slices: int) -> list[object]:
    geometry, grid = scans.cone(256, slices, views, half_angle_deg)
    shapes = scans.body(grid.slices * grid.pixel)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        flags = scans.write_tiffs(
            folder / "views", geometry, shapes, _PHOTONS, samples=2 if views < 100 else 1
        )
        stated = [folder / "views", *flags, "--offset=0", "--roll=0", "--no-reverse", "--backend=numba"]
        stated += [f"--size={grid.size}", f"--pixel={grid.pixel}", f"--slices={grid.slices}"]
        _, whole_seconds, whole_peak = _command("reconstruct", *stated, "-o", folder / "whole.npy")
        _, seconds, peak = _command("reconstruct", *stated, "--memory=700MB", "-o", folder / "volume.zarr")
        whole = np.load(folder / "whole.npy")[:, 0]
        streamed = gr.open_volume(folder / "volume.zarr")[:][:, 0]
    truth = scans.truth_of(grid, shapes)
    cuts = {
        "In memory": whole[:, 128],
        "Streamed": streamed[:, 128],
        "Difference": (streamed - whole)[:, 128] + 0.02,
    }
    _save_cuts(f"streamed-{half_angle_deg}-{views}", cuts)
    differences = np.linalg.norm(streamed - whole, axis=(1, 2)) / np.linalg.norm(whole, axis=(1, 2))
    return [
        f"±{half_angle_deg}°, {slices} slices, {views} views",
        *(f"{each:.0f}" for each in (whole_seconds, whole_peak, seconds, peak)),
        f"{_error(streamed, truth) / _error(whole, truth):.3f}",
        f"{differences.max():.2%}",
    ]


def _table_of(*cases: tuple[int, float, int]) -> None:
    header = [
        "",
        "In memory, CPU s",
        "MB",
        "Streamed, CPU s",
        "MB",
        "Error, over that in memory",
        "The furthest slice",
    ]
    table("Slices of 256² within 700 MB", header, [_beside_memory(*case) for case in cases])


def wide() -> None:
    _table_of((360, 17, 192), (60, 17, 192))


def narrow() -> None:
    _table_of((60, 2, 80))


def region() -> None:
    geometry, grid = scans.cone(384, 64, 360, 3)
    shapes = scans.body(grid.slices * grid.pixel)
    counts = np.stack([scans.view_counts(geometry, shapes, _PHOTONS, view, 1) for view in range(360)], axis=1)
    scan = gr.Scan.from_counts(counts, geometry, _PHOTONS, repair=False)
    part = gr.Grid(64, grid.pixel, 32, middle=(40 * grid.pixel, -20 * grid.pixel))
    window = np.s_[16:48, 180:244, 200:264]
    whole, whole_seconds = timed(lambda: gr.reconstruct(scan, grid=grid, backend="numba").image[:, 0][window])
    own, seconds = timed(lambda: gr.reconstruct(scan, grid=part, backend="numba").image[:, 0])
    truth = scans.truth_of(grid, shapes)[window]
    _save_cuts("region", {"Of the whole": whole[16], "By itself": own[16]})
    rows = [[whole_seconds, seconds, _error(own, truth) / _error(whole, truth)]]
    table("A region of 64²×32 in 384²×64", ["The whole, s", "The region, s", "Error, over the whole's"], rows)


def real() -> None:
    geometry, grid = scans.cone(1024, 256, 900, 2.5)
    shapes = scans.body(grid.slices * grid.pixel)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        given = [
            folder / "views",
            *scans.write_tiffs(folder / "views", geometry, shapes, _PHOTONS),
            "--backend=numba",
        ]
        preview = _command("reconstruct", *given, "--preview", "-o", folder / "preview.png")
        whole = _command("reconstruct", *given, "--memory=4GB", "-o", folder / "volume.zarr")
        volume = gr.open_volume(folder / "volume.zarr")
        rounds = volume.plan["method"]["rounds"]
        made = gr.Grid(volume.array.shape[2], volume.pixel, len(volume))
        middle = len(volume) // 2
        image = volume[middle][0]
        cut = volume.array[0, :, made.size // 2]
    truth = solids.picture(made.select_slices(middle, middle + 1), shapes, 2)[0]
    _save_cuts("real", {"Across": image, "Along the axis": cut})
    rows = [["--preview", *preview, ""], [f"The default, in {rounds} rounds", *whole, _error(image, truth)]]
    table(
        "1,024 cells, 256 rows and 900 views",
        ["", "Seconds", "CPU seconds", "Peak MB", "RMSE of the middle slice"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, {"wide": wide, "narrow": narrow, "region": region, "real": real})
