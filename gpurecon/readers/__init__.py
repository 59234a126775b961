"""Other people's formats, a file for each, and `opening.py`, which joins what they hold into a `Source`."""
