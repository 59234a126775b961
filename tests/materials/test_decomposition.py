import numpy as np
import pytest
from scipy.ndimage import binary_erosion
from scipy.optimize import nnls

import gpurecon as gr


@pytest.mark.parametrize(("channels", "materials"), [(1, 1), (3, 3), (8, 3), (13, 5), (13, 10)])
@pytest.mark.parametrize("weighted", [False, True])
def test_equals_scipys_nnls(channels, materials, weighted):
    rng = np.random.default_rng(channels)
    basis = np.float32(rng.random((channels, materials)) * np.logspace(0, 2, materials))
    image, noise = np.float32(rng.normal(0.5, 1, (channels, 7, 9))), rng.uniform(1, 9, channels)
    maps = gr.decompose(image, basis, noise=noise if weighted else None)
    scale = 1 / noise if weighted else np.ones(channels)
    for row, column in np.ndindex(7, 9):
        expected = nnls(basis * scale[:, None], image[:, row, column] * scale)[0]
        np.testing.assert_allclose(maps[:, row, column], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("hardening", [False, True])
def test_iodine_of_a_noise_free_scan_is_recovered(hardening):
    made = gr.simulate.mouse_thorax(views=240, size=96, noise=False)
    linear = made.scan.replace(sinogram=gr.Projector(made.scan.geometry, made.grid)(made.truth))
    # Within a bin the beam hardens on its way, so the basis takes the spectrum half-way through the mouse.
    spectrum = gr.Spectrum.tube(50, {"Al": 1, "water": 15 if hardening else 0})
    basis = gr.Basis.from_materials(["soft tissue", "bone", "iodine"], made.scan.bin_edges_kev, spectrum)
    image = gr.reconstruct(made.scan if hardening else linear, gr.FBP(), grid=made.grid).image
    iodine = basis.concentrations(gr.decompose(image, basis))[2]
    assert iodine[binary_erosion(made.regions["iodine"])].mean() == pytest.approx(12.72, rel=0.02)


@pytest.mark.parametrize(
    ("name", "kev", "per_mm"),  # from NIST's mass attenuation tables
    [("water", 60, 0.02059), ("soft tissue", 30, 0.0379 * 1.06), ("bone", 50, 0.04242 * 1.92),
     ("Al", 40, 0.05685 * 2.699), ("gold@1", 100, 0.5158), ("H2O@2", 60, 0.04118)],
)  # fmt: skip
def test_attenuation_tables(name, kev, per_mm):
    assert gr.materials.material(name).attenuation(kev) == pytest.approx(per_mm, rel=0.01)


def test_monoenergetic_images():
    basis = gr.Basis.from_materials(["water", "gadolinium"], [30, 50, 70])
    maps = np.array([[[1, 0, 0.5]], [[0, 0, 0]]])
    np.testing.assert_allclose(basis.monoenergetic(maps, 60), [[0.02059, 0, 0.0103]], rtol=0.01)
    np.testing.assert_allclose(basis.monoenergetic(maps, 83, "HU"), [[0, -1000, -500]], atol=0.01)


def test_a_basis_from_regions():
    columns = np.array([[3.0, 1], [2, 1], [1, 4]])
    fractions = np.array([[[1, 0, 0.3]], [[0, 1, 0.5]]])
    image = np.einsum("cm,mij->cij", columns, fractions)
    basis = gr.Basis.from_regions(image, {"a": [[1, 0, 0]], "b": [[0, 1, 0]]})
    np.testing.assert_allclose(gr.decompose(image, basis), fractions, atol=1e-6)
    with pytest.raises(gr.InputError, match="from_materials"):
        basis.concentrations(fractions)


def test_doubtful_and_impossible_bases():
    image = np.ones((3, 2, 2))
    with pytest.warns(gr.InputWarning, match="ill-conditioned"):
        gr.decompose(image, gr.Basis.from_materials(["blood", "soft tissue"], [40, 50, 60, 70]))
    with pytest.raises(gr.InputError, match="4 materials cannot be told apart with 3 channels"):
        gr.decompose(image, np.ones((3, 4)))
    with pytest.raises(gr.InputError, match="transpose"):
        gr.decompose(image, np.ones((2, 3)))
    with pytest.raises(gr.InputError, match="'jelly' is not a known material"):
        gr.Basis.from_materials(["jelly"], [20, 30])
