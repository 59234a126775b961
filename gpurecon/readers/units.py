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


_OTHER_UNITS = re.compile(r"[munμ]?[sav]|ke?v|px|pixels?|counts?|%|([muμk]?g|[mμu]?mol)i?/([mμu]?l|cc|cm3)")
_QUANTITY = re.compile(r"\d[\d.,]*+[ -]?+(°|[^\W\d]+)")


def is_only_a_unit(text: str) -> bool:
    """Also of an empty text."""
    unit = unicodedata.normalize("NFKC", text).strip(" \t()[]\"'.,;:~=-").lower().removeprefix("in ")
    is_angle = len(words_of(unit)) <= 1 and angle_unit_in(unit)
    return bool(not unit or is_angle or millimetres_in(unit) or _OTHER_UNITS.fullmatch(unit))


def name_and_unit(header: str) -> tuple[str, str]:
    """Of such as `water (cm)`, `water [cm]`, `water/cm`, `water_cm` or `water in cm`."""
    ending = re.fullmatch(
        r"(.+?)\s*+[(\[]([^()\[\]]+)[)\]]|(.+?)(?:\s+in\s+|[\s_/]+)([^\s_/]+)", header.strip()[:200]
    )
    name, unit = (ending[1] or ending[3], ending[2] or ending[4]) if ending else (header, "")
    return (name, unit) if is_only_a_unit(unit) and unit else (header, "")


def statements_of_units(title: list[str], names: re.Pattern[str]) -> list[str]:
    """The lines of a title that say what the numbers are in. `180 degree scan` does not."""
    lines = (_QUANTITY.sub(" ", line[:200]) for line in title)
    return [
        line
        for line in lines
        if "step" not in line.lower()
        and (
            is_only_a_unit(line)
            or any(names.fullmatch(word) or word in ("unit", "units") for word in words_of(line))
            or any(map(is_only_a_unit, re.findall(r"(?:\bin |[(\[])([^\s)\]]+)", line)))
        )
    ]
