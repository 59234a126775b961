"""Training a dictionary on whatever a user has."""

import functools
from typing import Any

from gpurecon import dictionary
from gpurecon.methods import FBP
from gpurecon.reconstruct import reconstruct
from gpurecon.scan import Scan


@functools.wraps(dictionary.train_dictionary)
def train_dictionary(image: Any, **settings: Any) -> dictionary.Dictionary:
    if isinstance(image, Scan):
        running = {name: settings[name] for name in ("backend", "threads") if name in settings}
        image = reconstruct(image, FBP(), **running)
    return dictionary.train_dictionary(image, **settings)
