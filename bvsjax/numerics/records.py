"""Bases for records that never change. Like a `NamedTuple`, each is copied by `_replace`."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

OPTIONAL = {"optional": True}


def static(**options: Any) -> Any:
    """Declare a field of a `Pytree` that is part of its structure, and so is fixed under `jit`."""
    return dataclasses.field(metadata={"static": True}, **options)


def optional() -> Any:
    """Declare a last field that an earlier release lacked, which an identity ignores if empty."""
    return dataclasses.field(default=None, metadata=OPTIONAL)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Frozen:
    """Each subclass is a frozen dataclass, and its keywords are those of `dataclass`."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls, frozen=True, **options)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Pytree(Frozen):
    """Each subclass is also a JAX pytree, whose children are the fields that are not `static`."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_dataclass(cls)
