"""Units of length and of angle, as files spell them."""

import re
import unicodedata

from gpurecon.readers.text import words_of

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "micron": 1e-3, "nm": 1e-6}
_PREFIXES = {"milli": "m", "micro": "u", "centi": "c", "nano": "n", "μ": "u", "\\u00b5": "u"}


def millimetres_in(unit: str) -> float | None:
    """How many mm one of `unit` is; None if it is no known length."""
    unit = re.sub("met(re|er)$", "m", unicodedata.normalize("NFKC", unit).lower().strip().removesuffix("s"))
    return _MM.get(unit) or _MM.get(_PREFIXES.get(unit[:-1], "?") + unit[-1:])


def angle_unit_in(text: str) -> str | None:
    """ "deg" or "rad", if `text` names one of them; or another unit of angle, which is not converted."""
    words = set(words_of(text)) | {"deg" for _ in re.findall(r"°(?!\s?[CFK]\b)", text)}
    if words & {"celsius", "degc"} or re.search(r"(?i)deg\w{0,4}[ _]?[CF]\b", text):
        return None
    found = {word[:3] for word in words & {"deg", "degree", "degrees", "rad", "radian", "radians"}}
    found |= words & {"mrad", "mdeg", "gon"}
    return found.pop() if len(found) == 1 else None
