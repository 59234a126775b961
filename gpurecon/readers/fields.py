"""Which names mean a flat or a dark: of files, of folders and of arrays."""

import re
from collections.abc import Collection

from gpurecon.readers.recording import Lazy, Tree
from gpurecon.readers.text import words_of

PARTS = ("flat", "dark")
_MARKS = {
    "flat": re.compile("(flat|white|openbeam|emptybeam|brightfield)(s|fields?)?"),
    "dark": re.compile("dark(s|fields?|currents?|frames?)?"),
}
# These could mean anything else, so they count only where a name has no other words.
_SHORT_MARKS = {
    "flat": re.compile("(ob|ff|io|izero|air|bright|blank|gain|refhst|reference)s?"),
    "dark": re.compile("(dc|df|di|darkend(hst)?|darkhst)s?"),
}
_PLAIN = re.compile(
    "(field|frame|image|img|tif|tiff|proj|projection)s?|data|raw|ome|scan|tomo|mean|avg|average|median|ref|"
    "current|before|after|pre|post|start|end|initial|final|ms|s|kv"
)


def telling_words(name: str) -> frozenset[str]:
    """Without those that any scan's names might have."""
    joined = re.sub(r"(?i)(open|empty)[ _-]beam", r"\1beam", name)
    joined = re.sub(
        r"(?i)(?<![^\W_])i_?0(?!\d)", "izero", re.sub(r"(?i)bright[ _-]field", "brightfield", joined)
    )
    words = {re.sub("(?<=ref|end) ?hst", "hst", word) for word in words_of(joined)}
    return frozenset(word for word in words if not _PLAIN.fullmatch(word))


def plain_part(words: Collection[str]) -> str | None:
    return next((part for part, mark in _MARKS.items() if any(map(mark.fullmatch, words))), None)


def short_part(words: Collection[str]) -> str | None:
    matching = (part for part, mark in _SHORT_MARKS.items() if words and all(map(mark.fullmatch, words)))
    return next(matching, None)


def other_words(words: Collection[str]) -> frozenset[str]:
    if short_part(words):
        return frozenset()
    return frozenset(word for word in words if not plain_part([word]))


def part_of_array(name: str) -> str | None:
    """By its own name or, if that is only such as `data`, by its group's."""
    *groups, own = name.split("/")
    words = telling_words(own) or (telling_words(groups[-1]) if groups and own == "data" else frozenset())
    return None if other_words(words) else plain_part(words) or short_part(words)


def _could_fit(field: Lazy, data: Lazy) -> bool:
    return field.numeric and sum(size not in (1, *data.shape) for size in field.shape) <= (
        field.shape[1:] != ()
    )


def fields_in(tree: Tree, name: str) -> dict[str, list[Lazy]]:
    """The flats and darks of the array `name`: those in the nearest group that has any."""
    found: dict[str, dict[int, dict[Lazy, str]]] = {}
    for other, array in tree.items():
        part = part_of_array(other)
        if part is None or array is tree[name]:
            continue
        group = other.removesuffix("/data").rpartition("/")[0]
        is_sure = other.rpartition("/")[2].removeprefix("data_").removesuffix("s") in (
            "flat",
            "white",
            "dark",
        )
        if name.startswith(f"{group}/".lstrip("/")) and (is_sure or _could_fit(array, tree[name])):
            found.setdefault(part, {}).setdefault(len(group), {})[array] = other
    fields = {}
    for part, by_depth in found.items():
        nearest = by_depth[max(by_depth)]
        largest = max(nearest, key=lambda array: array.size)
        alike = [array for array in nearest if array.shape[1:] == largest.shape[1:] != ()] or [largest]
        fields[part] = sorted(alike, key=lambda array: is_after(nearest[array]))
    return fields


def is_after(name: str) -> bool:
    return bool({"after", "post", "end", "final"} & set(words_of(name)))
