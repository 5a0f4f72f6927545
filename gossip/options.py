"""Typed options, and the registry that finds attacks and defenses by name."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from gossipleak.gossip.errors import InputError, unknown


def _plain(word: str) -> str:
    return word.strip().casefold().replace("-", "_")


def match(kind: str, name: str, known: Collection[str]) -> str:
    """The one of `known` that `name` spells, whatever its letter case and hyphens."""
    alike = [name] if name in known else [word for word in known if _plain(word) == _plain(str(name))]
    if len(alike) != 1:
        raise unknown(kind, str(name), known)
    return alike[0]


def _words(annotation: object) -> list[object]:
    """The values of every Literal in a type."""
    parts = get_args(annotation)
    return (
        list(parts)
        if get_origin(annotation) is Literal
        else [word for part in parts for word in _words(part)]
    )


class Options(BaseModel):
    """A frozen set of validated values: each annotated field is one option."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str) -> Self:
        """Validate a user's `values`; `where` names them in the error."""
        spelt = {}
        for key, value in values.items():
            name = match(f"key in {where}:", key, cls.model_fields)
            words = [word for word in _words(cls.model_fields[name].annotation) if isinstance(word, str)]
            spelt[name] = next((word for word in words if _plain(word) == _plain(str(value))), value)
        try:
            return cls(**spelt)
        except ValidationError as error:
            first = error.errors()[0]
            reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            if not first["loc"]:
                raise InputError(f"In {where}: {reason}") from None
            key = str(first["loc"][0])
            if first["type"] == "missing":
                raise InputError(f"In {where}: {key} has no default. Give it a value.") from None
            raise InputError(f"In {where}: {key} = {first['input']!r} is not valid: {reason}.") from None


class Component(Options):
    """An attack or a defense: options, and the name by which suites ask for it."""

    name: ClassVar[str]

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = self.model_dump(mode="json")
        return {
            key: values[key]
            for key, field in type(self).model_fields.items()
            if getattr(self, key) != field.default
        }


C = TypeVar("C", bound=Component)


def fresh(component: C) -> C:
    """The same options, without whatever a plug-in has kept on itself from an earlier run."""
    options = {name: getattr(component, name) for name in type(component).model_fields}
    return type(component).model_construct(component.model_fields_set, **options)


def _origin(component: type) -> str:
    return f"{component.__module__}.{component.__qualname__}"


class Registry(Generic[C]):
    """Components of one kind, by name."""

    def __init__(self, kind: str, aliases: Mapping[str, str] | None = None) -> None:
        self.kind, self._aliases = kind, dict(aliases or {})
        self.classes: dict[str, type[C]] = {}

    def add(self, component: type[C]) -> None:
        name = vars(component).get("name")
        if not isinstance(name, str) or not name.strip():
            raise InputError(f'The {self.kind} {component.__name__} needs a name: add name = "..." to it.')
        taken = self.classes.get(name)
        # The same class again is a reloaded file or notebook cell, not a clash.
        if taken is not None and _origin(taken) != _origin(component):
            raise InputError(f"The {self.kind} name {name!r} is taken by {taken.__name__}. Choose another.")
        self.classes[name] = component

    def find(self, name: str) -> type[C]:
        spelt = match(self.kind, name, {*self.classes, *self._aliases})
        return self.classes.get(spelt) or self.classes[self._aliases[spelt]]

    def canonical(self, name: str) -> str:
        """The name that tables give to what `name` spells. An unknown one is returned in lower case."""
        try:
            return self.find(name).name.casefold()
        except InputError:
            return name.casefold()

    def build(self, name: str, options: Mapping[str, Any]) -> C:
        return self.find(name).parse(options, f"{self.kind} {name!r}")


def summary(component: object) -> str:
    """The first paragraph of a docstring, on one line."""
    return " ".join(inspect.cleandoc(component.__doc__ or "").split("\n\n")[0].split())
