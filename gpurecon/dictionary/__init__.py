"""The tensor dictionary and its training."""

from gpurecon.dictionary.tensor import Dictionary
from gpurecon.dictionary.training import train_dictionary

__all__ = ["Dictionary", "train_dictionary"]
