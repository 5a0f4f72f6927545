"""Typed options, and the registry that finds attacks and defenses by name."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from defenses.errors import InputError, unknown


class Options(BaseModel):
    """A frozen set of validated values: each annotated field is one option."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str) -> Self:
        """Validate a user's `values`; `where` names them in the error."""
        for key in values:
            if key not in cls.model_fields:
                raise unknown(f"key in {where}:", key, cls.model_fields)
        try:
            return cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            if not first["loc"]:
                raise InputError(f"In {where}: {reason}") from None
            key = first["loc"][0]
            if first["type"] == "missing":
                raise InputError(f"In {where}: {key} has no default. Give it a value.") from None
            raise InputError(f"In {where}: {key} = {first['input']!r} is not valid: {reason}.") from None


class Component(Options):
    """An attack or a defense: options, and the name by which suites ask for it."""

    name: ClassVar[str]


C = TypeVar("C", bound=Component)


def _origin(component: type) -> str:
    return f"{component.__module__}.{component.__qualname__}"


class Registry(Generic[C]):
    """Components of one kind, by name."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.classes: dict[str, type[C]] = {}

    def add(self, component: type[C]) -> None:
        name = vars(component).get("name")
        if not isinstance(name, str) or not name.strip():
            raise InputError(f'The {self.kind} {component.__name__} needs a name: add name = "..." to it.')
        if "only" in component.model_fields:
            raise InputError(f"The {self.kind} {name!r} has an option 'only', which suites use. Rename it.")
        taken = self.classes.get(name)
        # The same class again is a reloaded file or notebook cell, not a clash.
        if taken is not None and _origin(taken) != _origin(component):
            raise InputError(f"The {self.kind} name {name!r} is taken by {taken.__name__}. Choose another.")
        self.classes[name] = component

    def find(self, name: str) -> type[C]:
        if name not in self.classes:
            raise unknown(self.kind, name, self.classes)
        return self.classes[name]

    def build(self, name: str, options: Mapping[str, Any]) -> C:
        return self.find(name).parse(options, f"{self.kind} {name!r}")


def summary(component: type) -> str:
    """The first paragraph of a class's docstring, on one line."""
    return " ".join(inspect.cleandoc(component.__doc__ or "").split("\n\n")[0].split())
