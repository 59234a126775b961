"""Writing a simulated scan and its truth."""

from typing import Any

from gpurecon import io
from gpurecon.errors import check_choice
from gpurecon.jobs.files import Name, as_paths, write_outputs
from gpurecon.jobs.report import Say, describe_geometry, silently
from gpurecon.simulate import Simulation, gold_mouse, mouse_cone, mouse_helix, mouse_thorax
from gpurecon.storage.image import Image, channel_labels
from gpurecon.storage.writing import check_distinct

_PROTOCOLS: dict[str, Any] = {
    "thorax": mouse_thorax,
    "gold-mouse": gold_mouse,
    "cone": mouse_cone,
    "helix": mouse_helix,
}


def simulate(
    output: Name,
    *,
    truth: Name | None = None,
    protocol: str = "thorax",
    overwrite: bool = False,
    say: Say = silently,
    **settings: Any,
) -> Simulation:
    """Simulate a `protocol`, and write its scan to the .h5 file `output` and its true image to `truth`.

    settings: views, photons, size and seed, as for `gr.simulate.mouse_thorax`. None leaves the default.
    Returns the `Simulation`.
    """
    scans = [io.check_output(output, overwrite, io.HDF5_SUFFIXES)]
    truths = [io.check_output(path, overwrite) for path in as_paths(truth)]
    check_distinct(scans + truths, [])
    make = _PROTOCOLS[check_choice("--protocol", protocol, _PROTOCOLS)]
    made = make(**{name: value for name, value in settings.items() if value is not None})
    say(f"scan: {made.scan.channels} channels; {describe_geometry(made.scan.geometry)}")
    slices = f" --slices {made.grid.slices}" if made.grid.slices else ""
    say(f"its truth lies on the grid --size {made.grid.size} --pixel {made.grid.pixel:.10g}{slices}")
    write_outputs(made.scan, scans, overwrite, say)
    names = channel_labels(made.scan, made.scan.channels)
    write_outputs(
        Image(made.truth, names, pixel=made.grid.pixel, slice_spacing=made.grid.slice_spacing),
        truths,
        overwrite,
        say,
    )
    return made
