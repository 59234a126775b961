"""From an image file to a dictionary file."""

from pathlib import Path
from typing import Any

from gpurecon import io
from gpurecon.dictionary import Dictionary, train_dictionary
from gpurecon.jobs.files import Name, is_volume, whole_image
from gpurecon.jobs.report import Say, silently
from gpurecon.readers.image import image_files
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume


def train(
    image: Name,
    output: Name,
    *,
    dataset: str | None = None,
    overwrite: bool = False,
    say: Say = silently,
    **settings: Any,
) -> Dictionary:
    """Learn a dictionary from an image file, and write the .h5 file `output`.

    settings: as for `gr.train_dictionary`. Without a `depth`, a volume's middle slice is used.
    Returns the `Dictionary`.
    """
    path = Path(image)
    check_distinct([io.check_output(output, overwrite, io.HDF5_SUFFIXES)], image_files(path))
    deep = (settings.get("depth") or 1) > 1
    example = Volume(path).typical_image() if is_volume(path) and not deep else whole_image(path, dataset)
    dictionary = train_dictionary(example.values if deep else example.middle, **settings)
    dictionary.save(output, overwrite=overwrite)
    say(f"wrote {output}: {dictionary}")
    return dictionary
