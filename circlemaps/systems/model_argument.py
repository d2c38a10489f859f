"""Taking a map where a model is asked for."""

from circlemaps.errors import InputError
from circlemaps.model.model import Model


def model_of(given: object, what: str) -> Model:
    """The model itself, or that of a spike map."""
    model = getattr(given, "model", given) if hasattr(given, "core") else given
    if not isinstance(model, Model):
        hint = " Write cm.Model(equation, noise=...)." if isinstance(given, str) else ""
        hint = " This map has no neuron's voltage." if hasattr(given, "core") else hint
        raise InputError(f"{what} takes a cm.Model, not a {type(given).__name__}.{hint}")
    return model
