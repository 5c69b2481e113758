"""What the models have in common."""

from typing import Any, Protocol, runtime_checkable

from ..bodies import Species
from ..errors import check_number


@runtime_checkable
class Model(Protocol):
    """Parameters of a kind of swimmer. The fields of a model are its keys in a case file."""

    def species(self, viscosity: float = 1.0) -> Species:
        """Build the blobs and the slip. A simulation calls this once, on rank 0."""


def settle(model: Any, **values: Any) -> None:
    """Store checked values in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(model, name, value)


def settle_positive(model: Any, *names: str) -> None:
    """Check fields that must be positive numbers, or None where that is their default."""
    for name in names:
        if getattr(model, name) is not None or getattr(type(model), name, 0) is not None:
            settle(model, **{name: check_number(name, getattr(model, name), above=0)})
