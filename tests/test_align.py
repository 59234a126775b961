import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes


def scanned(beam, views, span, offset, **believed):
    geometry = scenes.geometry(beam, views, 201, span, width=28, offset=offset)
    return gr.Scan.from_counts(scenes.counts(geometry), dataclasses.replace(geometry, **believed), 3000)


@pytest.mark.parametrize(
    ("beam", "views", "span", "offset"),
    [
        ("flat", 80, 360, 0.53), ("flat", 41, -360, -1.27), ("curved", 100, 360, 3.0),
        ("flat", 120, 207, 3.0), ("curved", 70, 207, -3.0), ("flat", 200, 360, 15.0),
        ("parallel", 180, 180, 1.3), ("parallel", 81, 360, -2.2),
    ],
)  # fmt: skip
def test_the_offset_is_found_within_a_fifth_of_a_cell(beam, views, span, offset):
    scan = scanned(beam, views, span, offset)
    scan = scan.replace(geometry=dataclasses.replace(scan.geometry, offset=-0.4))
    assert gr.estimate_offset(scan) == pytest.approx(offset, abs=0.2 * scan.geometry.pitch)


@pytest.mark.parametrize("span", [360, 210])
def test_the_wrong_direction_is_noticed(span):
    scan = scanned("flat", 90, span, 0.8)
    assert not gr.direction_is_reversed(scan)
    assert gr.direction_is_reversed(scanned("flat", 90, span, 0.8, angles_deg=-scan.geometry.angles_deg))


def test_no_offset_is_guessed_without_evidence():
    geometry = scenes.geometry(views=60, detectors=101)
    noise = gr.Scan(np.random.default_rng(0).standard_normal((60, 101)), geometry)
    for scan in (scanned("parallel", 40, 100, 1.0), noise, gr.Scan(np.zeros((60, 101)), geometry)):
        with pytest.raises(gr.InputError, match="cannot be found"):
            gr.estimate_offset(scan)


def test_the_measured_axes(data):
    stack = data.DATA / "tiff-stack"
    known = {"beam": "parallel", "pitch": 1}
    tooth = gr.load(data.DATA / "tooth" / "tooth.h5", **known)
    row = gr.load(stack, angles=stack / "angles.txt", angle_lines="10:101", rows=67, **known)
    assert 319.5 - gr.estimate_offset(tooth) == pytest.approx(296.2, abs=0.5)
    assert 79.5 - gr.estimate_offset(row) == pytest.approx(86.0, abs=0.5)
    assert 0.06 <= gr.estimate_offset(data.quail()[0]) <= 0.14
