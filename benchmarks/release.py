"""This checkout beside a release, on the reference scans: python -m benchmarks.release [COMMIT]

Each side runs in a process of its own, and they take turns. The checkout replays the release's stored
method, so the images must agree however the default has changed; its own default is timed too.
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import table
from tests import datasets

ROOT = Path(__file__).parents[1]
CASES = [  # the scan, the method, and the turns that each side takes
    ("thorax", "default", 6),
    ("quail", "default", 6),
    ("quail, 720 views", "default", 3),
    ("cone", "default", 2),
    ("thorax", "Table 1", 2),
]
_SERVER = """
import json, resource, sys, time
import numpy as np, gpurecon as gr
from tests import datasets
for line in sys.stdin:
    name, method, stem = json.loads(line)
    if name == "cone":
        (scan, truth), grid, judged = datasets.body_cone(), datasets.BODY_CONE_GRID, datasets.JUDGED_SLICES
    else:
        (full, truth), every = (datasets.thorax(), 8) if name == "thorax" else (datasets.quail(), 12)
        grid, judged = datasets.THORAX_GRID if name == "thorax" else datasets.QUAIL_GRID, ...
        scan = full if name.endswith("720 views") else full.select_views(slice(None, None, every))
    if method == "Table 1":
        method = gr.L0TDL.paper(datasets.full_view_dictionary(full, grid), iterations=40)
    else:
        method = None if method == "default" else gr.load_result(method).method
    began = time.perf_counter()
    result = gr.reconstruct(scan, method, grid=grid, backend="numba")
    seconds = time.perf_counter() - began
    gr.save(result, stem + ".h5", overwrite=True)
    np.save(stem, result.image)
    error = 10 * gr.metrics.rmse(result.image[judged], truth[judged], whole=True).mean()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(json.dumps([seconds, error, megabytes]), flush=True)
"""


def _server(folder: Path) -> subprocess.Popen:
    code = f"import os; os.environ['GPURECON_DATA'] = {str(datasets.DATA)!r}\n{_SERVER}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code], cwd=folder, text=True, **pipes)


def _ask(server: subprocess.Popen, *request: str) -> list[float]:
    print(json.dumps(request), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _difference(first: str, second: str) -> str:
    found = np.load(f"{first}.npy")
    stored = np.load(f"{second}.npy")
    return f"{np.linalg.norm(found - stored) / np.linalg.norm(stored):.0e}"


def _row(folder: str, name: str, method: str, rounds: int) -> list[str]:
    """In new processes, so that the peak of memory is this case's."""
    theirs = f"{folder}/theirs"
    ours = f"{folder}/ours"
    with _server(Path(folder)) as old, _server(ROOT) as new:
        turns = [[_ask(old, name, method, theirs), _ask(new, name, method, ours)] for _ in range(rounds)]
        afresh = _difference(ours, theirs)
        _ask(new, name, f"{theirs}.h5", ours)
    (seconds_before, error_before, memory_before), (seconds, error, memory) = np.min(turns, axis=0)
    return [
        f"{name}, {method}",
        f"{seconds_before:.2f}",
        f"{error_before:.4f}",
        f"{seconds:.2f}",
        f"{error:.4f}",
        f"{seconds / seconds_before:.2f}",
        f"{memory / memory_before:.2f}",
        afresh,
        _difference(ours, theirs),
    ]


@contextlib.contextmanager
def checkout_of(commit: str) -> Iterator[str]:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def main(commit: str) -> None:
    with checkout_of(commit) as folder:
        for checkout in (Path(folder), ROOT):  # compiling would count as memory
            with _server(checkout) as server:
                for name, method, _ in CASES[:4]:
                    _ask(server, name, method, f"{folder}/warm")
        rows = [_row(folder, *case) for case in CASES]
    header = ["", "Release, s", "RMSE", "Now, s", "RMSE", "Time, over it", "Memory, over it"]
    table(f"Beside {commit}", [*header, "Difference", "Replayed, difference"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="3e07c73")
    main(parser.parse_args().commit)
