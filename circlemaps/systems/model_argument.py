"""Taking a map where a model is asked for."""

from typing import Protocol

from circlemaps.errors import InputError
from circlemaps.model.model import Model


class HasModel(Protocol):
    """A spike map, as the layers below `maps/` can know it."""

    @property
    def model(self) -> Model: ...


ModelLike = Model | HasModel
"""What a call that needs a model takes: the model, or its spike map."""


def model_of(given: object, what: str) -> Model:
    """The model itself, or that of a spike map."""
    model = getattr(given, "model", given) if hasattr(given, "core") else given
    if not isinstance(model, Model):
        hint = " Write cm.Model(equation, noise=...)." if isinstance(given, str) else ""
        hint = " This map has no neuron's voltage." if hasattr(given, "core") else hint
        raise InputError(f"{what} takes a cm.Model, not a {type(given).__name__}.{hint}")
    return model
