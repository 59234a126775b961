"""A stored method whose class this process does not have. Its file still gives its image."""

from dataclasses import dataclass
from typing import Any, NoReturn

from gpurecon.errors import InputError
from gpurecon.methods.base import Method
from gpurecon.methods.memory import Shapes
from gpurecon.methods.plan import Plan


@dataclass(frozen=True, kw_only=True)
class UnknownMethod(Method):
    """It has the stored `name`, and is saved again as it was."""

    stored_name: str
    settings: dict[str, Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.stored_name)

    def as_dict(self) -> dict[str, Any]:
        return dict(self.settings)

    def plan(self) -> Plan:
        return Plan(noise=self.settings.get("noise"))

    def check_can_run(self) -> NoReturn:
        raise InputError(
            f"the method {self.name!r} is not defined here, or not with these settings; "
            "import the code that defines it before its file is opened"
        )

    def footprint(self, shapes: Shapes) -> NoReturn:
        self.check_can_run()

    def view_pairs(self, views: float) -> NoReturn:
        self.check_can_run()
