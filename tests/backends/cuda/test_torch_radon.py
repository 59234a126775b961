"""The mapping onto torch-radon, against a model of its ray formula. The package itself is not run."""

import sys
import types

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from tests import scenes

pytestmark = pytest.mark.emulated
GRID = gr.Grid((41, 47), 0.5)


class Volume2D:
    def __init__(self, center, voxel_size):
        assert (center, voxel_size) == ((0, 0), (1, 1))

    def set_size(self, height, width):
        self.shape = height, width


class FanBeam:
    """With x the column and y the row, as complex numbers x + iy."""

    def __init__(self, det_count, angles, src_dist, det_dist, det_spacing, volume):
        a, cell = to_host(angles)[:, None], np.arange(det_count) - det_count / 2 + 0.5
        self.source, self.shape = src_dist * (np.sin(a) + 1j * np.cos(a)), volume.shape
        self.cells = -det_dist * (np.sin(a) + 1j * np.cos(a)) + cell * det_spacing * (
            np.cos(a) - 1j * np.sin(a)
        )

    def forward(self, images):
        assert images.shape[1:] == self.shape
        points = self.source + (self.cells - self.source) * np.linspace(0, 1, 1001)[:, None, None]
        at = [points.imag + (self.shape[0] - 1) / 2, points.real + (self.shape[1] - 1) / 2]
        sums = [map_coordinates(image, at, order=1).sum(axis=0) for image in images.get()]
        return sys.modules["cupy"].asarray(np.float32(sums * np.abs(self.cells - self.source) / 1000))


@pytest.fixture
def package(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(from_dlpack=lambda array: array))
    monkeypatch.setitem(sys.modules, "torch_radon", types.SimpleNamespace(Volume2D=Volume2D, FanBeam=FanBeam))


def test_its_rays_are_ours(package):
    geometry, engine = scenes.geometry(views=7, span=-330), get_backend(projector="torch-radon")
    image = engine.asarray(scenes.picture(GRID)[..., None, None])
    found = to_host(engine.project(image, engine.rays(geometry, GRID)))[..., 0, 0]
    assert scenes.relative_error(found, scenes.line_integrals(geometry)) < 0.02


def test_an_operator_is_made_once_for_its_rays(package, monkeypatch):
    made, engine = [], get_backend(projector="torch-radon")
    monkeypatch.setattr(
        sys.modules["torch_radon"], "FanBeam", lambda *a, **k: made.append(1) or FanBeam(*a, **k)
    )
    rays, image = engine.rays(scenes.geometry(views=2), GRID), engine.asarray(np.ones((*GRID.shape, 1, 1)))
    engine.project(image, rays), engine.project(image, rays)
    assert made == [1]


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        (scenes.geometry(offset=0.5), "a detector offset"),
        (scenes.geometry("curved"), "a curved detector"),
        (scenes.geometry("parallel"), "parallel beams"),
        (scenes.geometry(views=4097), "more than 4096 views"),
    ],
)
def test_what_it_cannot_do_is_refused(package, geometry, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.reconstruct(gr.Scan(scenes.line_integrals(geometry), geometry), projector="torch-radon")


def test_its_absence_is_explained(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(gr.BackendError, match="carterbox-torch-radon"):
        get_backend(projector="torch-radon")
    with pytest.raises(gr.InputError, match="only on the cuda backend"):
        get_backend("numba", projector="torch-radon")
