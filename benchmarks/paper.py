"""The paper's tables and figures: python -m benchmarks.paper [--quick] [PART…]

Results and pictures go to benchmarks/results as they are made, and a second run resumes.
"""

import argparse
import functools
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion

import gpurecon as gr
from benchmarks.common import RESULTS, Store, descend, rmse, scores, table
from gpurecon import plot, simulate

Dose = tuple[int, float | None]  # views and photons, as Table 1 lists them
RIVALS = {"TV": (gr.TV, ["weight"]), "TV+LR": (gr.TVLowRank, ["weight", "rank_weight"])}
COLUMNS = ("FBP", "TV", "TV+LR", "TDL", "ℓ0TDL", "ℓ0TDL, Table 1", "Default")
SWEEPS = {
    "σ": "smoothing_weight",
    "η": "dictionary_weight",
    "ε": "tolerance",
    "L": "sparsity",
    "λ*": "edge_penalty",
}
BASE: Dose = (80, 5000)


class Study:
    """Every method has the paper's plain least squares, except "Default", which is `gr.reconstruct(scan)`."""

    def __init__(self, quick: bool) -> None:
        self.quick, self.store = quick, Store(RESULTS / ("paper-quick" if quick else "paper"))
        self.iterations = 8 if quick else 50
        self.simulation = functools.cache(self._simulation)
        self.dictionary = functools.cache(self._dictionary)

    @functools.cached_property
    def noise_free(self) -> np.ndarray:
        """The FBP of all views without noise: the paper's reference. It has the scan's beam hardening."""
        clean = simulate.mouse_thorax(size=self.simulation(5000).grid.shape[0], noise=False)
        return gr.reconstruct(clean.scan, gr.FBP(), grid=clean.grid).image

    def _simulation(self, photons: float | None) -> simulate.Simulation:
        if photons is not None:
            return simulate.mouse_thorax(photons=photons, size=64 if self.quick else 256)
        made = simulate.gold_mouse(size=64 if self.quick else 512)
        return replace(made, scan=gr.suppress_rings(made.scan))

    def _dictionary(self, photons: float | None) -> gr.Dictionary:
        made = self.simulation(photons)
        image = gr.reconstruct(made.scan, gr.FBP(), grid=made.grid).image
        return gr.train_dictionary(image, atoms=128 if self.quick else 1024)

    def measure(self, dose: Dose, name: str, make: Any, keep: bool = False) -> dict[str, Any]:
        """The scores of the method that `make()` gives, with its RMSE after each iteration."""

        def compute() -> dict[str, Any]:
            made, curve = self.simulation(dose[1]), []
            scan = made.scan.select_views(simulate.evenly(dose[0], made.scan.geometry.views))
            watch = (lambda now: curve.append(rmse(now.image, made.truth))) if keep else None
            image = gr.reconstruct(scan, make(), grid=made.grid, callback=watch).image
            if keep:
                self.store.keep_image(f"{dose} {name}", image)
            return {"mean": rmse(image, made.truth), "curve": curve} | (
                scores(image, made.truth) if keep else {}
            )

        return self.store.value(f"{dose} {name}", compute)

    def preset(self, kind: type, dose: Dose) -> Any:
        return kind.paper(self.dictionary(dose[1]), *dose, iterations=self.iterations)

    def _tuned(self, dose: Dose, name: str, make: Any, settings: dict[str, float]) -> Any:
        """Each weight in turn gets its best value by RMSE."""
        for key in [] if self.quick else settings:

            def cost(value: float, key: str = key) -> float:
                trial = settings | {key: value}
                return self.measure(dose, f"{name} {trial}", lambda: make(**trial))["mean"]

            settings[key] = descend(cost, settings[key])
        return make(**settings)

    def method(self, dose: Dose, name: str) -> Any:
        if name in RIVALS:
            kind, weights = RIVALS[name]
            make = functools.partial(kind, weighted=False, iterations=self.iterations)
            return self._tuned(dose, name, make, dict.fromkeys(weights, 0.5))
        if name in ("FBP", "Default"):
            return gr.FBP() if name == "FBP" else gr.L0TDL()
        if name == "TV+TDL":
            make = functools.partial(replace, self._with_best_eta(dose, gr.TVTDL, gr.TDL))
            return self._tuned(dose, name, make, {"tv_weight": 0.15})
        kind = gr.TDL if name.startswith("TDL") else gr.L0TDL
        return self.preset(kind, dose) if name.endswith("Table 1") else self._with_best_eta(dose, kind, kind)

    def _with_best_eta(self, dose: Dose, kind: type, tuned_as: type) -> Any:
        """Table 1's η suits the paper's phantom. Each row's takes the factor that suits ours at BASE."""

        def scaled(kind: type, dose: Dose, factor: float) -> Any:
            method = self.preset(kind, dose)
            return replace(method, dictionary_weight=factor * method.dictionary_weight)

        def cost(factor: float) -> float:
            return self.measure(
                BASE, f"{tuned_as.name} eta {factor}", lambda: scaled(tuned_as, BASE, factor)
            )["mean"]

        return scaled(kind, dose, 0.25 if self.quick else descend(cost, 0.25, factor=2))

    def best(self, dose: Dose, name: str) -> dict[str, Any]:
        return self.measure(dose, name, lambda: self.method(dose, name), keep=True)

    def images(self, dose: Dose, names: tuple[str, ...] = COLUMNS) -> dict[str, np.ndarray]:
        return {name: self.store.image(f"{dose} {name}") for name in names if self.best(dose, name)}

    def draw(self, name: str, figure: Figure) -> None:
        figure.savefig(self.store.folder / f"{name}.png", dpi=90)


def _means(study: Study, title: str, doses: list[Dose], names: tuple[str, ...]) -> None:
    rows = [
        [f"{dose[0]} views, {dose[1] or 50_000} photons", score]
        + [f"{np.mean(study.best(dose, name)[score]):.4f}" for name in names]
        for dose in doses
        for score in ("RMSE", "SSIM", "FSIM")
    ]
    table(title, ["Scan", "Mean", *names], rows)


def views(study: Study) -> None:
    scored, rows = [(score, channel) for score in ("RMSE", "SSIM", "FSIM") for channel in (0, 3, 7)], []
    for count in (80, 106, 160):
        for name in COLUMNS[1:5]:
            found = study.best((count, 5000), name)
            rows.append([count, name, *(f"{found[score][channel]:.4f}" for score, channel in scored)])
    table("Table 2", ["Views", "Method", *(f"{score} {channel + 1}" for score, channel in scored)], rows)
    made = study.simulation(5000)
    shown, size = {"Truth": made.truth} | study.images(BASE, (*COLUMNS[:5], "Default")), made.grid.shape[0]
    regions = [(3 * size // 8, size // 4, size // 4, size // 4)]
    study.draw("thorax", plot.zoom(shown, regions, window=(0, 3), pixel=made.grid.pixel, unit="1/cm"))


def doses(study: Study) -> None:
    _means(study, "Table 3", [(160, 5000), (106, 5000), BASE, (80, 4000), (80, 3000)], COLUMNS)


def materials(study: Study) -> None:
    rows = []
    for photons in (4000, 3000):
        made = study.simulation(photons)
        maps = [
            gr.decompose(image, made.basis) for image in study.images((80, photons), COLUMNS[1:]).values()
        ]
        reference = gr.decompose(study.noise_free, made.basis)
        errors = [gr.metrics.rmse(*map(made.basis.concentrations, (each, reference))) for each in maps]
        rows += [[photons, name, *(f"{e[i]:.3g}" for e in errors)] for i, name in enumerate(made.basis.names)]
    table("Table 4, RMSE in mg/mL", ["Photons", "Material", *COLUMNS[1:]], rows)
    shown = made.basis.concentrations(maps[-1])
    study.draw("materials", plot.materials(shown, made.basis.names, pixel=made.grid.pixel, unit="mg/mL"))


def bias(study: Study) -> None:
    made, images, rows = study.simulation(5000), study.images(BASE, COLUMNS[1:]), []
    reference = study.noise_free
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), ("bone", "iodine", "soft tissue"), strict=True):
        inner = binary_erosion(made.regions[name])
        region = inner if inner.any() else made.regions[name]
        biases = {
            label: 100 * gr.metrics.relative_bias(image, reference, region) for label, image in images.items()
        }
        rows.append([name, *(f"{values.max():.1f}" for values in biases.values())])
        axes.plot(np.arange(1, 9), np.transpose(list(biases.values())), marker="o", label=list(biases))
        axes.set(title=name, xlabel="channel", ylabel="relative bias, %")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    study.draw("bias", figure)
    table("Fig. 12, the largest bias of any channel, in %", ["Region", *images], rows)


def convergence(study: Study) -> None:
    """Four times as long as the other runs, to show what they leave."""

    def longer(name: str) -> Any:
        return replace(study.method(BASE, name), iterations=4 * study.iterations)

    curves = {
        name: study.measure(BASE, f"{name} longer", functools.partial(longer, name), keep=True)["curve"]
        for name in COLUMNS[1:-1]
    }
    study.draw("convergence", plot.convergence(curves, label="RMSE, 1/cm"))
    marks = [round(study.iterations * share) for share in (0.2, 0.5, 1, 2, 3, 4)]
    table(
        "Fig. 14, RMSE by iteration",
        ["", *map(str, marks)],
        [[n, *(f"{c[m - 1]:.4f}" for m in marks)] for n, c in curves.items()],
    )


def sweeps(study: Study) -> None:
    factors, rows = (0.25, 0.5, 1, 2, 4), []
    for symbol, setting in SWEEPS.items():

        def scaled(factor: float, setting: str = setting) -> gr.L0TDL:
            method = study.preset(gr.L0TDL, BASE)
            value = factor * getattr(method, setting)
            method = replace(method, **{setting: min(round(value), 32) if setting == "sparsity" else value})
            return replace(method, tau_start=2 * method.edge_penalty)

        found = [
            study.best(BASE, "ℓ0TDL, Table 1")
            if f == 1
            else study.measure(BASE, f"{setting} {f}", functools.partial(scaled, f))
            for f in factors
        ]
        rows.append([symbol, *(f"{each['mean']:.4f}" for each in found)])
    table("Sweeps: RMSE with one value of Table 1 multiplied", ["", *(f"×{f}" for f in factors)], rows)


def l1_against_l0(study: Study) -> None:
    names, made = ("TDL", "TV+TDL", "ℓ0TDL"), study.simulation(5000)
    _means(study, "Fig. 22", [BASE], names)
    shown = {"Truth": made.truth} | study.images(BASE, names)
    study.draw("gradients", plot.gradient(shown, channels=[3], pixel=made.grid.pixel, unit="1/cm"))


def gold_mouse(study: Study) -> None:
    names, made = ("FBP", "TV", "TDL, Table 1", "ℓ0TDL, Table 1", "Default"), study.simulation(None)
    _means(study, "The simulated gold mouse", [(count, None) for count in (120, 80, 40)], names)
    shown = {"Truth (simulated)": made.truth} | study.images((40, None), names)
    study.draw("gold-mouse", plot.compare(shown, channels=[10], pixel=made.grid.pixel, unit="1/cm"))


PARTS = {
    part.__name__: part
    for part in (views, doses, materials, bias, convergence, sweeps, l1_against_l0, gold_mouse)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--quick", action="store_true", help="64² pixels and no tuning: a check, not a result"
    )
    arguments = parser.parse_args()
    study = Study(arguments.quick)
    for part in arguments.parts or PARTS:
        PARTS[part](study)
