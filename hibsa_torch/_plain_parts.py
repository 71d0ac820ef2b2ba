"""Pickles that name only public classes, so that private ones can be renamed."""

from typing import Any, ClassVar


class PlainParts:
    """Pickles each attribute of a private class as its fields, under a label for the class.

    Attributes:
        _part_kinds: those classes by their labels, which are part of the stored format.
    """

    _part_kinds: ClassVar[dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        labels = {kind: label for label, kind in self._part_kinds.items()}
        state, parts = dict(vars(self)), {}
        for name, value in vars(self).items():
            if type(value) in labels:
                parts[name] = labels[type(value)]
                state[name] = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return state | {"_parts": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, label in vars(self).pop("_parts", {}).items():
            kind = self._part_kinds[label]
            if hasattr(kind, "_asdict"):
                vars(self)[name] = kind(**state[name])
            else:
                vars(self)[name] = part = object.__new__(kind)
                vars(part).update(state[name])


def refuse_old_pickle(owner: object) -> RuntimeError:
    return RuntimeError(
        f"this {type(owner).__name__} was pickled whole by hibsa-torch 0.3 or older. Open the file "
        "with `hibsa_torch.old_pickles.load(file)`"
    )
