"""How good the default is, with nothing tuned: python -m benchmarks.quality [PART…]"""

import functools

import numpy as np

import gpurecon as gr
from benchmarks import spread
from benchmarks.common import RESULTS, Store, descend, rmse, run_parts, table
from tests import datasets


def tuned_tv(scan: gr.Scan, grid: gr.Grid, truth: np.ndarray) -> float:
    """TV's RMSE when each channel gets the weight that suits its truth best."""
    errors = []

    def cost(weight: float) -> float:
        errors.append(
            10 * gr.metrics.rmse(gr.reconstruct(scan, gr.TV(weight=weight), grid=grid).image, truth)
        )
        return errors[-1].mean()

    descend(cost, 0.7)
    return float(np.min(errors, axis=0).mean())


def _score(scan: gr.Scan, method: gr.TDL | None, grid: gr.Grid, truth: np.ndarray) -> list[float]:
    result = gr.reconstruct(scan, method, grid=grid)
    return [rmse(result.image, truth), float(gr.metrics.ssim(result.image, truth).mean())]


def against_tv(store: Store) -> None:
    for title, cases in (("Tuning cases", spread.TUNING), ("Held-out cases", spread.HELD_OUT)):
        rows = []
        for case in cases:
            sim = functools.cache(functools.partial(spread.simulated, case))
            tv = store.value(f"tv {case}", lambda s=sim: tuned_tv(s().scan, s().grid, s().truth))
            error, ssim = store.value(
                f"default {case}", lambda s=sim: _score(s().scan, None, s().grid, s().truth)
            )
            rows.append([case, tv, error, f"{error / tv:.3f}", f"{ssim:.3f}"])
        table(title, ["Case", "Tuned TV", "Default", "Ratio", "SSIM"], rows)


def departures(store: Store) -> None:
    """The default on the two reference scans, and with each departure from the paper undone in turn."""
    if not datasets.DATA.is_dir():
        print(f"\nSkipping the reference scans: there is no {datasets.DATA}")
        return
    columns = {}
    for name, (full, truth), every, grid in (
        ("thorax", datasets.thorax(), 8, datasets.THORAX_GRID),
        ("quail", datasets.quail(), 12, datasets.QUAIL_GRID),
    ):
        scan, dictionary = (
            full.select_views(slice(None, None, every)),
            datasets.full_view_dictionary(full, grid),
        )
        variants = {
            "Default": gr.L0TDL(),
            "`restoration=0`": gr.L0TDL(restoration=0),
            "`shortcuts=False`": gr.L0TDL(shortcuts=False),
            "No statistical weights, equal-RMS channels": gr.L0TDL(weighted=False),
            "FBP start, and dictionary from it (40 iterations)": gr.L0TDL(start_iterations=0, iterations=40),
            "Every patch pulls alike": gr.L0TDL(robust=False),
            "No shared edges": gr.L0TDL(joint_edges=False),
            "Dictionary and ℓ0 on every channel": gr.L0TDL(principal=False),
            "No anchor, 100 iterations": gr.L0TDL(anchor_weight=0, iterations=100),
            "100 iterations": gr.L0TDL(iterations=100),
            "Stride 1": gr.L0TDL(stride=1),
            "τ grows by 1.1": gr.L0TDL(tau_growth=1.1),
            "No ℓ0 term": gr.L0TDL(smoothing_weight=0),
            "No dictionary term": gr.L0TDL(dictionary_weight=0),
            "Full-view dictionary": gr.L0TDL(dictionary=dictionary),
            "`strength=0.7`": gr.L0TDL(strength=0.7),
            "`strength=1.4`": gr.L0TDL(strength=1.4),
            "The start alone, `TV(principal=True)`": gr.TV(principal=True),
            "TV, default weight": gr.TV(),
            "Table 1, full-view dictionary, 40 iterations": gr.L0TDL.paper(dictionary, iterations=40),
        }
        columns[name] = {
            label: store.value(f"{name} {label}", functools.partial(_score, scan, method, grid, truth))
            for label, method in variants.items()
        }
    rows = [
        [label, f"{error:.4f}", f"{ssim:.3f}", f"{columns['quail'][label][0]:.4f}"]
        for label, (error, ssim) in columns["thorax"].items()
    ]
    table("Departures from the paper", ["", "Thorax RMSE", "SSIM", "Quail RMSE"], rows)


def textured(store: Store) -> None:
    """The default beside its own start, and beside a longer run."""
    rows, methods = [], (gr.TV(principal=True), None, gr.L0TDL(iterations=100))
    for case in spread.TEXTURED:
        made = spread.simulated(case)
        start, default, long = (
            store.value(
                f"{case} {index}", functools.partial(_score, made.scan, method, made.grid, made.truth)
            )[0]
            for index, method in enumerate(methods)
        )
        rows.append([case, start, f"{default / start:.3f}", f"{long / default:.3f}"])
    table("Textured objects", ["Case", "The start", "Default, over it", "100 iterations, over that"], rows)


if __name__ == "__main__":
    parts = {"departures": departures, "textured": textured, "spread": against_tv}
    run_parts(
        __doc__, {name: functools.partial(part, Store(RESULTS / "quality")) for name, part in parts.items()}
    )
