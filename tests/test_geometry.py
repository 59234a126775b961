import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angles_deg": 360}, "one angle per view"),
        ({"angles_deg": []}, "one angle per view"),
        ({"angles_deg": [0, np.nan]}, "non-finite"),
        ({"angles_deg": np.zeros((2, 3))}, "shape"),
        ({"pitch": 0}, "pitch must be greater than 0"),
        ({"pitch": "1"}, "pitch must be a finite number"),
        ({"offset": 30}, "outside"),
        ({"source_to_detector": 40}, "less than source_to_axis"),
        ({"source_to_axis": -1}, "source_to_axis"),
        ({"detectors": 5.5}, "whole number"),
        ({"curved": True, "pitch": 7}, "180°"),
    ],
)
def test_impossible_geometry_is_refused(changes, cause):
    with pytest.raises(gr.InputError, match=cause):
        dataclasses.replace(scenes.geometry(), **changes)


def test_radians_are_noticed():
    with pytest.warns(gr.InputWarning, match="look like radians"):
        scenes.geometry(span=6.28)


def test_geometry_is_frozen_and_compared_by_value():
    angles = np.arange(0.0, 360, 30)
    geometry = scenes.geometry(angles_deg=angles)
    angles[0] = 5
    assert geometry == scenes.geometry(views=12) != scenes.geometry(views=12, offset=0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        geometry.pitch = 1


def test_default_grid_is_the_field_of_view_at_the_detectors_resolution():
    parallel = scenes.geometry("parallel", detectors=48)
    assert gr.Grid().fitted_to(parallel) == gr.Grid(48, 0.5)
    assert gr.Grid(size=(12, 24)).fitted_to(parallel).pixel == 1.0
    assert gr.Grid(pixel=2.0).fitted_to(parallel).size == 12
    assert gr.Grid().fitted_to(scenes.geometry(detectors=48)).pixel == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0, 1), "size"), (((2, 3, 4), 1), "rows, columns"), ((8, -1), "pixel"), ((256, 1.0), "passes through")],
)
def test_impossible_grids_are_refused(arguments, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.Grid(*arguments).fitted_to(scenes.geometry())
