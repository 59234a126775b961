"""Speed beside the peers, on the same cores in one run: python -m benchmarks.speed [PART…]"""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import gpurecon as gr
from benchmarks.common import in_new_process, rmse, run_parts, side_by_side, table, timed
from benchmarks.workload import Workload, thorax
from gpurecon.arrays import channels_first

THREADS = numba.config.NUMBA_NUM_THREADS
GOOD_ENOUGH = 0.072  # 1/cm


def ours(method: gr.L0TDL | None, **options: object) -> gr.Result:
    return gr.reconstruct(
        thorax().scan, method, grid=thorax().grid, backend="numba", progress=False, **options
    )


def _row(name: str, theirs: float, own: float, errors: tuple[float, ...] = ()) -> list[str]:
    shown = [f"{error:.4f}" for error in errors] or ["", ""]
    return [name, f"{theirs:.3g}", shown[0], f"{own:.3g}", shown[1], f"{theirs / own:.1f}"]


def against_peers() -> None:
    from benchmarks import peers

    scan, grid, truth, _, dictionary = thorax()
    work, pipeline = Workload("numba"), peers.Pipeline(scan, grid, gr.L0TDL.paper(dictionary), THREADS)
    theirs, errors = [], []
    for _ in range(40):
        theirs.append(timed(pipeline.step)[1])
        errors.append(rmse(pipeline.attenuation(), truth))
    reached = errors[-1], rmse(ours(gr.L0TDL.paper(dictionary, iterations=40)).image, truth)
    seconds = side_by_side(pipeline.step, lambda: work.run("iteration"))
    rows = [_row("One iteration at Table 1; RMSE after 40", *seconds, reached)]

    planes, pixels, pair = (
        channels_first(work.image)[0],
        work.image.reshape(-1, 8),
        ("project", "back-project"),
    )
    for name, peer, steps in (
        (
            "Coding and rebuilding: SPAMS",
            lambda: pipeline.coded_sum(work.image[:, :, 0]),
            ("code", "rebuild"),
        ),
        ("Algorithm I: OpenCV", lambda: pipeline.smoothed(work.image[:, :, 0]), ("Algorithm I",)),
        ("Projector pair: ASTRA", lambda: peers.astra_pair(pipeline.projector, planes), pair),
        ("Projector pair: its stored matrix", lambda: pipeline.whole.T(pipeline.whole(pixels)), pair),
    ):
        rows.append(_row(name, *side_by_side(peer, lambda steps=steps: work.run(*steps))))

    needed = next((count for count, error in enumerate(errors, 1) if error <= GOOD_ENOUGH), len(errors))
    quick = (
        gr.L0TDL(dictionary=dictionary, principal=False, start_iterations=count, iterations=1)
        for count in range(1, 50)
    )
    method = next(each for each in quick if rmse(ours(each).image, truth) <= GOOD_ENOUGH)
    reached = errors[needed - 1], rmse(ours(method).image, truth)
    rows.append(
        _row(
            f"To RMSE {GOOD_ENOUGH}, given a dictionary",
            sum(theirs[:needed]),
            *side_by_side(lambda: ours(method)),
            reached,
        )
    )

    table(
        f"Beside the peers, on {THREADS} threads",
        ["", "Peer, s", "RMSE", "gpurecon, s", "RMSE", "Ratio"],
        rows,
    )
    print(f"\nThe peer needed {needed} iterations; gpurecon {method.start_iterations} to start, and 1 more.")


def against_itself() -> None:
    two, one, plain = Workload("numba", 2), Workload("numba", 1), Workload("numpy")
    rows = []
    for name, slow, fast, rounds in (
        ("Iteration: NumPy backend, Numba", lambda: plain.run("iteration"), lambda: two.run("iteration"), 2),
        ("Iteration: one thread, two", lambda: one.run("iteration"), lambda: two.run("iteration"), 30),
        ("The default: one thread, two", lambda: ours(None, threads=1),
         lambda: ours(None, threads=2), 9),
        ("Ten iterations, K-CPD of 1024 atoms", lambda: two.run(*["iteration"] * 10),
         lambda: gr.train_dictionary(thorax().full_view, backend="numba", threads=2), 3),
    ):  # fmt: skip
        first, second = side_by_side(slow, fast, rounds=rounds)
        rows.append([name, f"{first:.3g}", f"{second:.3g}", f"{first / second:.2f}"])
    table("Within gpurecon", ["", "First, s", "Second, s", "Ratio"], rows)


_FIRST_CALL = """
import time
began = time.perf_counter()
import gpurecon as gr
imported = time.perf_counter()
from tests import scenes
scan, grid, _ = scenes.noisy()
gr.reconstruct(scan, grid=grid, backend="numba")
answer = imported - began, time.perf_counter() - imported
"""


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (in_new_process(_FIRST_CALL, NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
    imported, cached = np.median(later, axis=0)
    rows = [
        ["`import gpurecon`", imported],
        ["First tiny call, compiling", first[1]],
        ["The same, cached", cached],
    ]
    table("Start-up", ["", "Seconds"], [[name, f"{seconds:.2f}"] for name, seconds in rows])


def limits() -> None:
    """Only the arithmetic that the algorithm needs is counted, not that spent on halos or padding."""
    work, square = Workload("numba"), np.ones((2048, 2048), np.float32)
    flops = 2 * 2048**3 / min(timed(lambda: square @ square)[1] for _ in range(8))
    blocks = np.ones((2, THREADS, 2**25), np.float32)
    with ThreadPoolExecutor(THREADS) as pool:
        bandwidth = blocks.nbytes / min(
            timed(lambda: list(pool.map(np.copyto, *blocks)))[1] for _ in range(8)
        )
    kernels, image = work.needs(), work.image.nbytes
    # A step's bytes are its arguments and results; what lies between stays in the caches.
    needs = {
        "project": (kernels["project"][0], 1.6 * image),
        "back-project": (kernels["back_project"][0], 1.6 * image),
        "code": (sum(kernels[name][0] for name in ("patch_moments", "correlate", "pursue")), 5 * image),
        "rebuild": kernels["rebuild_patches"],
        "Eq. 15": kernels["surrogate"],
        "Algorithm I": (kernels["l0_right_side"][0] + kernels["cuFFT"][0] * (8 + 1.6) / 16, 2 * image),
    }  # the CPU transforms one axis, and spends 8 operations on the other
    rows = []
    for step, (operations, moved) in needs.items():
        (seconds,) = side_by_side(lambda step=step: work.run(step), rounds=9)
        shares = f"{operations / flops / seconds:.0%}", f"{moved / bandwidth / seconds:.0%}"
        rows.append([step, f"{1000 * seconds:.1f}", f"{operations / 1e9:.2f}", f"{moved / 1e6:.0f}", *shares])
    title = f"Shares of {flops / 1e9:.0f} GFLOP/s (sgemm) and {bandwidth / 1e9:.0f} GB/s (copying)"
    table(title, ["Step", "ms", "GFLOP", "MB", "Of arithmetic", "Of memory"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "peers": against_peers,
            "own": against_itself,
            "start": start_up,
            "limits": limits,
        },
    )
