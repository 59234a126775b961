"""gpurecon info"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import gpurecon as gr
from gpurecon import io
from gpurecon.cli import options, report
from gpurecon.errors import InputError
from gpurecon.io import formats
from gpurecon.io.image import channel_labels, write_figure


def _stored(path: Path, kind: str) -> gr.Image | None:
    if kind == "gpurecon dictionary":
        print(gr.Dictionary.load(path))
        return None
    if kind == "gpurecon checkpoint":
        print("an unfinished run; repeat its command to go on")
        return None
    if kind == "Zarr":
        volume = gr.open_volume(path)
        print(f"slices: {len(volume)}, of which {len(volume.missing())} are missing")
        image = volume.typical_image()
    else:
        image = gr.load_image(path)
    print(
        f"image: {image.values.shape} in {image.unit}, pixels of {image.pixel} mm; {', '.join(image.names)}"
    )
    if kind == "gpurecon result":
        result = gr.load_result(path)
        print(f"scan: {report.describe_geometry(result.geometry)}; offset {result.geometry.offset:.4g} mm")
        print(f"method: {result.method.name}, on {result.backend}")
        for field in dataclasses.fields(result.method):
            print(f"  {field.name} = {getattr(result.method, field.name)}")
    return image


def _list_arrays(files: list[Path]) -> None:
    for path in files[:5]:
        tree = formats.open_tree(path) if path.is_file() and path.suffix.lower() != ".toml" else {}
        for name in sorted(tree, key=lambda name: -tree[name].size)[:20]:
            print(f"{path.name}: {name} {tree[name].shape} {tree[name].dtype}")


@options.with_scan_flags
def info(
    files: options.ScanFiles,
    scan_settings: dict[str, Any],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Draw the sinogram in this .png.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say what is in a scan's files, or in one that gpurecon made."""
    if output:
        io.check_output(output, overwrite, (".png",))
    kind = formats.format_of(files[0]) if files[0].exists() and files[0].suffix.lower() != ".toml" else ""
    if kind != "gpurecon scan" and kind.startswith(("gpurecon", "Zarr")):
        print(f"read: {kind}")
        if (image := _stored(files[0], kind)) and output:
            options.write_outputs(image, [output], overwrite)
        return
    try:
        source = gr.open_source(*files, **scan_settings)
    except InputError:
        _list_arrays(files)  # to help with what the error asks for
        raise
    source, sample = report.examine(source, scan_settings["offset"] == "auto")
    print(f"repairs in {sample.slices} sampled slice(s): {sample.repairs}")
    print(f"line integrals: {sample.sinogram.min():.3g} to {sample.sinogram.max():.3g}")
    if output:
        middle = sample.sinogram[len(sample.sinogram) // 2]
        write_figure(gr.plot.sinogram(middle, channel_labels(sample, sample.channels)), output, overwrite)
        print(f"wrote {output}")
