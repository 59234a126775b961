"""What a cone that is streamed in passes will need, from its shapes alone."""

import math
from typing import NamedTuple

from gpurecon.geometry import ConeBeam, Grid
from gpurecon.passes import work
from gpurecon.passes.layout import HALO, Layout
from gpurecon.passes.rounds import BYTES_FOR_READING, start_work
from gpurecon.passes.setting import layout_of, orbit_of, sampled_rays
from gpurecon.run.in_passes import usual_extent
from gpurecon.volume.intake import Intake
from gpurecon.volume.solving import fdk_layout

_BYTES_IN_TILE = 125  # for each value
_BYTES_IN_SAMPLE = 50
_BYTES_FOR_GAINS = 250  # for each value of a view
_FILTERED_SINOGRAM = 1.6  # over the measured one
_STORED_VOLUMES = 13  # two rounds' images with their momentum and duals, a target, and the noise


class Needs(NamedTuple):
    memory: float  # bytes, for arrays in one process
    disk: float
    work: float  # in the units of passes/work.py
    reading: float  # its parts
    writing: float


def _to_project(layout: Layout) -> float:
    block = layout.channels * math.prod(map(min, layout.sizes.block, layout.image_shape))
    readings = math.prod(layout.sinogram_shape)
    batch = min(readings, max(layout.sizes.batch, layout.view_values))
    return 4 * (3 * block + 3.5 * batch)


def _for_views(intake: Intake, layout: Layout) -> float:
    views, runs = sampled_rays(intake.geometry, intake.shape[2], intake.channels)
    sample = len(views) * intake.shape[1] * sum(map(len, runs)) * intake.channels
    chunk = (layout.views_in_chunk + 2) * layout.view_values
    return max(intake.bytes_for_band, _BYTES_IN_SAMPLE * sample, 8 * sample + BYTES_FOR_READING * chunk)


def needs_of(intake: Intake, wanted: Grid) -> Needs:
    """If the object lies within the field of view."""
    plan = intake.recipe.method.plan()
    readings = math.prod(intake.shape)
    output = fdk_layout(intake, wanted)
    reading = intake.recipe.preparing**2 * intake.binning**2 * work.preparing(output)
    writing = work.writing(output)
    output_bytes = 4 * 2.4 * math.prod(output.image_shape)  # as tiles, and with its pyramid
    if plan.filter is not None:
        return Needs(
            memory=max(_for_views(intake, output), _to_project(output)),
            disk=4 * (1 + _FILTERED_SINOGRAM) * readings + output_bytes,
            work=reading + work.filtering(output) + work.projecting(output) + writing,
            reading=reading,
            writing=writing,
        )
    assert isinstance(intake.geometry, ConeBeam)
    extent = usual_extent(intake.geometry, wanted, intake.channels)
    layout = layout_of(extent, intake.channels, streamed=True)
    sides = (
        min(side + 2 * HALO, most) for side, most in zip(layout.sizes.tile, layout.image_shape, strict=False)
    )
    tile = _BYTES_IN_TILE * intake.channels * math.prod(sides)
    solving = (
        start_work(layout, orbit_of(extent, layout), plan.rounds) + work.refining(layout) + work.TRAINING
    )
    return Needs(
        memory=max(
            _for_views(intake, layout), _to_project(layout), tile, _BYTES_FOR_GAINS * layout.view_values
        ),
        disk=4 * (4 * readings + _STORED_VOLUMES * math.prod(layout.image_shape)) + output_bytes,
        work=reading + solving + writing,
        reading=reading,
        writing=writing,
    )
