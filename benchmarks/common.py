"""What the benchmark commands share: saved results, Markdown tables and scores."""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpurecon as gr
from gpurecon.files import atomic_write

RESULTS = Path(__file__).parent / "results"


class Store:
    """Results kept as they are made, so that a stopped command resumes. Delete the folder to start again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def _path(self, key: str, suffix: str) -> Path:
        return self.folder / ("".join(c if c.isalnum() or c in ".=" else "_" for c in key) + suffix)

    def value(self, key: str, compute: Callable[[], Any]) -> Any:
        path = self._path(key, ".json")
        if not path.exists():
            text = json.dumps(compute())
            with atomic_write(path, overwrite=True) as temporary:
                temporary.write_text(text)
        return json.loads(path.read_text())

    def keep_image(self, key: str, image: np.ndarray) -> None:
        with atomic_write(self._path(key, ".npy"), overwrite=True) as temporary:
            np.save(temporary, image)

    def image(self, key: str) -> np.ndarray:
        return np.load(self._path(key, ".npy"))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines]
    text = f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)
    print(text, end="", flush=True)
    return text


def rmse(image: np.ndarray, truth: np.ndarray) -> float:
    """In 1/cm, averaged over channels, as the paper gives it."""
    return 10 * float(gr.metrics.rmse(image, truth).mean())


def scores(image: np.ndarray, truth: np.ndarray) -> dict[str, list[float]]:
    """By channel; RMSE in 1/cm."""
    return {
        "RMSE": (10 * gr.metrics.rmse(image, truth)).tolist(),
        "SSIM": gr.metrics.ssim(image, truth).tolist(),
        "FSIM": gr.metrics.fsim(image, truth).tolist(),
    }


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def descend(cost: Callable[[float], float], start: float, factor: float = 1.35) -> float:
    """The value of lowest cost on a geometric ladder, walked from `start` until both neighbours are worse."""
    seen: dict[int, float] = {}

    def at(rung: int) -> float:
        if rung not in seen:
            seen[rung] = cost(float(f"{start * factor**rung:.3g}"))
        return seen[rung]

    best = 0
    for direction in (1, -1):
        while abs(best) < 12 and at(best + direction) < 0.999 * at(best):
            best += direction
    return float(f"{start * factor**best:.3g}")
