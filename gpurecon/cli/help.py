"""A command's help, with its flags in groups and plain words for what they take."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Image grid": "size pixel slices slice_spacing height middle",
    "Method": "method strength iterations dictionary start setting",
    "Scan geometry, where the files lack it": "angles angle_lines angle_column angle_unit reverse beam pitch "
    "source_to_axis source_to_detector offset centre row_pitch row_offset roll heights slant tilt lean "
    "axis_shift shifts vectors",
    "What the files hold": "dataset axes values flat dark bins thresholds alternate top_first",
    "Preparation": "rows views binning rings repair line_up",
    "Where it runs": "backend threads workers scheduler memory slab checkpoint",
}
_TAKES = {
    "MM": "pixel slice_spacing height pitch source_to_axis source_to_detector offset row_pitch row_offset "
    "axis_shift",
    "START:STOP": "rows views angle_lines",
    "NAME": "method beam backend dataset angle_column angle_unit values unit",
    "LIST": "angles heights axes bins materials",
    "VALUE": "flat dark centre",
    "DEGREES": "roll slant tilt lean",
    "TABLE": "shifts vectors",
    "NAME=VALUE": "setting",
    "X,Y": "middle",
    "N": "size",
    "ADDRESS": "scheduler",
}
_BY_TYPE = {"path": "FILE", "int": "N", "float": "NUMBER"}
_FEW_FLAGS = 16


def _found(name: str, table: dict[str, str]) -> str | None:
    return next((key for key, names in table.items() if name in names.split()), None)


def _placeholder(flag: Any, usage: str) -> str:
    kind = usage.split()[-1].lower()
    by_type = next((word for name, word in _BY_TYPE.items() if name in kind), "TEXT")
    return by_type if by_type == "FILE" else _found(flag.name, _TAKES) or by_type


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        flags: list[Any] = self.get_params(ctx)
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in ("Arguments", "Options", *_GROUPS)}
        for flag in flags:
            if (record := flag.get_help_record(ctx)) is None:
                continue
            if flag.param_type_name == "argument":
                sections["Arguments"].append((flag.name.upper(), record[1]))
                continue
            spelling = ", ".join(sorted(flag.opts, key=len)) + "".join(
                f" / {each}" for each in flag.secondary_opts
            )
            group = _found(flag.name, _GROUPS) if len(flags) > _FEW_FLAGS else None
            sections[group or "Options"].append(
                (spelling if flag.is_flag else f"{spelling} {_placeholder(flag, record[0])}", record[1])
            )
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
