"""What the benchmark commands share: saved results, Markdown tables and scores."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpurecon as gr
from gpurecon.storage.writing import atomic_write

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


def side_by_side(*works: Callable[[], Any], rounds: int = 9) -> list[float]:
    """The best seconds of each. They take turns, so that a busy machine slows all alike."""
    return np.min([[timed(work)[1] for work in works] for _ in range(rounds + 1)], axis=0).tolist()


def in_new_process(code: str, **environment: str) -> Any:
    """Run `code` in a fresh Python, on Linux. Returns its `answer`, and its peak memory in MB."""
    peak = "next(int(x.split()[1]) for x in open('/proc/self/status') if x.startswith('VmHWM')) / 1024"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\nimport json\nprint(json.dumps([answer, {peak}]))"],
        stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment, cwd=RESULTS.parents[1],
    )  # fmt: skip
    return json.loads(done.stdout.splitlines()[-1])


def run_parts(description: str | None, parts: dict[str, Callable[[], Any]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    for part in chosen:
        parts[part]()
