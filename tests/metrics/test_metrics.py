import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import gpurecon as gr
from tests import scenes


def pair(shape, amplitude):
    reference = scenes.picture(gr.Grid(shape, 20 / min(shape)))
    rows, columns = np.indices(shape)
    return 0.9 * reference + amplitude * (1 + np.sin(0.37 * rows**1.3 + 1.1 * columns)), reference


# The values are those of piq 0.8.0's fsim, with chromatic=False, on images divided by the reference's peak.
@pytest.mark.parametrize(
    ("shape", "amplitude", "expected"),
    [((64, 80), 0.001, 0.83405), ((97, 71), 0.004, 0.45952), ((512, 520), 0.002, 0.94402)],
)
def test_fsim_matches_piq(shape, amplitude, expected):
    assert gr.metrics.fsim(*pair(shape, amplitude)) == pytest.approx([expected], abs=5e-4)


def test_ssim_follows_its_definition():
    image, reference = pair((40, 53), 0.002)
    a, b = (sliding_window_view(each, (7, 7)).reshape(-1, 49) for each in (image, reference))
    mean_a, mean_b, peak = a.mean(axis=1), b.mean(axis=1), reference.max()
    covariance = ((a - mean_a[:, None]) * (b - mean_b[:, None])).sum(axis=1) / 48
    brightness = (2 * mean_a * mean_b + (0.01 * peak) ** 2) / (mean_a**2 + mean_b**2 + (0.01 * peak) ** 2)
    variances = a.var(axis=1, ddof=1) + b.var(axis=1, ddof=1)
    structure = (2 * covariance + (0.03 * peak) ** 2) / (variances + (0.03 * peak) ** 2)
    assert gr.metrics.ssim(image, reference) == pytest.approx([np.mean(brightness * structure)], abs=1e-5)


def test_rmse_matches_scikit_image_in_each_channel():
    from skimage.metrics import mean_squared_error

    image, reference = np.random.default_rng(0).random((2, 3, 5, 8))
    expected = [np.sqrt(mean_squared_error(a, b)) for a, b in zip(image, reference, strict=True)]
    assert gr.metrics.rmse(image, reference) == pytest.approx(expected, rel=1e-6)


def test_region_statistics():
    reference, region = np.array([[[2.0, 4, 9]], [[1, 1, 9]]]), [[True, True, False]]
    assert gr.metrics.region_mean(reference, region) == pytest.approx([3, 1])
    assert gr.metrics.relative_bias(reference - 0.3, reference, region) == pytest.approx([0.1, 0.3])
    with pytest.raises(gr.InputError, match="no pixels"):
        gr.metrics.region_mean(reference, [[0, 0, 0]])
    with pytest.raises(gr.InputError, match=r"\(2, 1, 3\) and \(1, 1, 3\)"):
        gr.metrics.rmse(reference, reference[0])
