"""A user's subclass of a method runs, saves and opens under its own name."""

import json
from dataclasses import dataclass, field, replace

import h5py
import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import gpurecon as gr
from gpurecon.errors import check_number
from gpurecon.methods import METHODS
from gpurecon.methods.base import Iterative, Regularised, setting
from gpurecon.solver.loop import Solver
from tests import scenes

SCAN, GRID, TRUTH = scenes.noisy()


def reopened(result, tmp_path):
    gr.save(result, tmp_path / "result.h5", overwrite=True)
    return gr.load_result(tmp_path / "result.h5")


@pytest.mark.parametrize("parent", METHODS.values())
def test_a_subclass_of_each_method_is_itself(parent, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Labelled(parent):
        name = f"labelled {parent.name}"
        label: str = "none"

    brief = {} if parent is gr.FBP else {"iterations": 2}
    result = gr.reconstruct(SCAN, Labelled(label="mine", **brief), grid=GRID)
    np.testing.assert_array_equal(result.image, gr.reconstruct(SCAN, parent(**brief), grid=GRID).image)
    opened = reopened(result, tmp_path).method
    assert (type(opened), opened.name, opened.label) == (Labelled, f"labelled {parent.name}", "mine")
    assert opened == result.method
    assert result.method.bytes_needed((64, 64), (3, 20, 70)) > 4 * 3 * 64 * 64


def test_a_subclass_cannot_pass_for_another_method(tmp_path):
    class Unnamed(gr.TV):
        pass

    class Impostor(gr.TV):
        name = "sart"

    for kind in (Unnamed, Impostor, gr.SART):
        opened = reopened(gr.reconstruct(SCAN, kind(iterations=1), grid=GRID), tmp_path).method
        assert type(opened) is kind
    assert (Unnamed.name, Impostor.name) == ("Unnamed", "Impostor")


@dataclass(frozen=True, kw_only=True)
class Box(gr.PlugAndPlay):
    name = "box"
    width: int | None = None
    method: str = "mean"
    dictionary: np.ndarray = field(default_factory=lambda: np.eye(2, dtype=np.float32))
    extras: dict = field(default_factory=lambda: {1: [np.float32(0.5), (2, "a")]})

    def with_defaults(self, measured):
        return self.filled(width=measured.channels)

    def denoise(self, image, noise):
        return (3 * image + uniform_filter(image, self.width, axes=(-2, -1))) / 4


def test_settings_of_any_kind_and_name_come_back(tmp_path):
    opened = reopened(gr.reconstruct(SCAN, Box(iterations=2), grid=GRID), tmp_path).method
    assert (opened.width, opened.method, opened.extras) == (3, "mean", {1: [0.5, (2, "a")]})
    np.testing.assert_array_equal(opened.dictionary, Box().dictionary, strict=True)


def test_a_subclass_resumes_and_streams(tmp_path):
    pytest.importorskip("zarr")
    method = Box(iterations=4)
    right = gr.reconstruct(SCAN, method, grid=GRID).image
    options = {"grid": GRID, "checkpoint": tmp_path / "run.h5"}
    gr.reconstruct(SCAN, method, callback=lambda now: now.iteration == 2, **options)
    with pytest.raises(gr.InputError, match="another method"):
        gr.reconstruct(SCAN, replace(method, width=5), **options)
    np.testing.assert_array_equal(gr.reconstruct(SCAN, method, **options).image, right)
    stack = SCAN.replace(sinogram=[SCAN.sinogram] * 2, weights=[SCAN.weights] * 2)
    volume = gr.reconstruct_volume(stack, tmp_path / "a.zarr", method, grid=GRID)
    np.testing.assert_allclose(volume[:], [right, right], atol=1e-7)


@pytest.mark.parametrize("change", [{"method": "someone else's"}, {"later_setting": 3}])
def test_a_file_whose_method_is_unknown_gives_its_image(tmp_path, change):
    result = gr.reconstruct(SCAN, gr.TV(iterations=2), grid=GRID)
    gr.save(result, tmp_path / "theirs.h5")
    with h5py.File(tmp_path / "theirs.h5", "r+") as file:
        settings = json.loads(file["method"].attrs["settings"]) | change
        file["method"].attrs["settings"] = json.dumps(settings)
    opened = reopened(gr.load_result(tmp_path / "theirs.h5"), tmp_path)
    np.testing.assert_array_equal(opened.image, result.image)
    assert (opened.method.name, opened.method.as_dict()["weight"]) == (
        settings["method"],
        result.method.weight,
    )
    said = []
    gr.jobs.info(tmp_path / "theirs.h5", say=said.append)
    assert f"method: {settings['method']}, on {result.backend}" in said
    with pytest.raises(gr.InputError, match="is not defined here"):
        gr.reconstruct(SCAN, opened.method, grid=GRID)


class Shrinking(Solver):
    def __init__(self, data, factor):
        self.data = data
        self.factor = factor

    def step(self, state, iteration):
        return {"image": self.data.clipped(self.factor * self.data.full_sweep(state["image"]))}

    def attenuation(self, image):
        return self.data.attenuation(image)


def test_methods_that_are_written_as_the_manual_says(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Ridge(Regularised):
        name = "ridge"
        weight: float = setting(check_number, 0.01, least=0)

        def solver(self, problem):
            return Shrinking(problem, 1 / (1 + self.weight))

    class Plain(Iterative):
        def solver(self, problem):
            return gr.SART(subsets=self.subsets).solver(problem)

    for method in (Ridge(), Plain()):
        result = gr.reconstruct(SCAN, method, grid=GRID)
        assert scenes.relative_error(result.image, TRUTH) < 0.5
        assert reopened(result, tmp_path).method == result.method
    with pytest.raises(gr.InputError, match="weight must be at least 0"):
        Ridge(weight=-1)
