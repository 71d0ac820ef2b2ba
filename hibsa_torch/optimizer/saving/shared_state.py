"""The optimizer's state for each parameter."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

State = MutableMapping[Any, Any]

_STATELESS = "stateless"


def mark_stateless(params: list[Tensor], state: State) -> None:
    for param in params:
        if param not in state:
            state[param] = {_STATELESS: True}


def is_mark(entry: Any) -> bool:
    return isinstance(entry, dict) and _STATELESS in entry


class SharedState(MutableMapping[Any, Any]):
    """The wrapped optimizers' own entries, and ours for the other parameters."""

    def __init__(self, ours: State, optimizers: list[Optimizer]) -> None:
        self._ours, self._optimizers = ours, optimizers

    def __getitem__(self, key: Any) -> Any:
        return self._home(key)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._home(key)[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._home(key)[key]

    def __contains__(self, key: Any) -> bool:
        return any(key in state for state in self._states())

    def __iter__(self) -> Iterator[Any]:
        return iter({key: None for state in self._states() for key in state})

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401 (indexing creates entries)

    def clear(self) -> None:
        for state in self._states():
            state.clear()

    def _states(self) -> list[State]:
        return [*(optimizer.state for optimizer in self._optimizers), self._ours]

    def _home(self, key: Any) -> State:
        for state in self._states():
            if key in state:
                return state
        for optimizer in self._optimizers:
            if any(key is param for group in optimizer.param_groups for param in group["params"]):
                return optimizer.state
        return self._ours
