"""From an image file to a dictionary file."""

from pathlib import Path
from typing import Any

from gpurecon import io
from gpurecon.dictionary import Dictionary, train_dictionary
from gpurecon.jobs.files import Name, is_volume
from gpurecon.jobs.report import Say, silently
from gpurecon.readers.image import image_files, load_image
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume


def train(
    image: Name, output: Name, *, dataset: str | None = None, overwrite: bool = False, say: Say = silently,
    **settings: Any,
) -> Dictionary:  # fmt: skip
    """Learn a dictionary from an image file, or from its middle slice, and write the .h5 file `output`.

    settings: as for `gr.train_dictionary`. Returns the `Dictionary`.
    """
    path = Path(image)
    check_distinct([io.check_output(output, overwrite, io.HDF5_SUFFIXES)], image_files(path))
    example = Volume(path).typical_image() if is_volume(path) else load_image(path, dataset)
    dictionary = train_dictionary(example.middle, **settings)
    dictionary.save(output, overwrite=overwrite)
    say(f"wrote {output}: {dictionary}")
    return dictionary
