"""A parameter group as the sides use it, and the dict that `param_groups` shows of it."""

from collections.abc import Iterator, MutableMapping, Sized
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._checks import non_negative
from .._clock import Clock, weight_on_device
from ..prox.base import ProxLike
from ..schedules import Schedule, value_at
from ..stacks import workarounds
from ..updates import Surrogate, damped

Options = dict[str, Any]

if TYPE_CHECKING:
    _Dict = Sized  # type checkers take dict for a subclass of MutableMapping
else:
    _Dict = dict


class Group:
    """One block of x, or one part of y.

    Attributes:
        options: "params", "lr" and other plain data.
        schedule: beta or gamma, as a number or a function of r.
        weight: its value in the latest step.
        follows_lr: False if the group has a step of its own, whatever stands under "lr".
        side: for a max group, the side that must hear of a loss scaler.
        rewritten: whether an option was set from outside since the rates were last looked at.
    """

    maximize: bool
    weight_name: str
    step_name: str
    side_name: str
    follows_lr = True
    clock: Clock | None = None
    side: Any = None
    hidden: tuple[str, ...] = ("prox", "surrogate")
    """Attributes that the view answers for but does not list, since trainers save what it lists."""

    def __init__(
        self,
        options: Options,
        schedule: Schedule,
        prox: ProxLike | None,
        surrogate: Surrogate | None,
        r: int,
    ) -> None:
        if surrogate is not None and not callable(surrogate):
            raise TypeError(f"a surrogate must be callable, got {surrogate!r}")
        self._options = options
        self.schedule, self.prox, self.surrogate = schedule, prox, surrogate
        self.weight = value_at(self.weight_name, schedule, r)
        self.rewritten = False

    @property
    def options(self) -> Options:
        return self._options

    @property
    def params(self) -> list[Tensor]:
        return self.options["params"]

    def tensors(self) -> list[Tensor]:
        """Return the values that the group stands for."""
        return self.params

    def rates(self, r: Any) -> tuple[Any, Any]:
        """Return the damped step length of iteration r, and its beta or gamma."""
        if isinstance(r, Tensor):
            on_device = weight_on_device(self.weight_name, self.schedule, r)
            return damped(self.options["lr"], on_device), on_device
        weight = value_at(self.weight_name, self.schedule, r)
        return damped(non_negative(self.step_name, self.options["lr"]), weight), weight

    def latest_weight(self) -> Any:
        if self.clock is not None and self.clock.on_device is not None and callable(self.schedule):
            self.weight = self.schedule(max(self.clock.read(), 1))
        return self.weight

    def own_keys(self) -> tuple[str, ...]:
        """Return the listed keys that are not in `options`."""
        return "maximize", self.weight_name

    def set_weight(self, value: Schedule) -> None:
        if callable(value):
            self.schedule = value
        elif not (callable(self.schedule) and value == self.weight):  # else just written back
            self.schedule = self.weight = value

    def describe(self, index: int) -> str:
        names = self.options.get("param_names")
        label = repr(names[index]) if names else index
        return f"{self.side_name} parameter {label} of shape {tuple(self.tensors()[index].shape)}"


class MinGroup(Group):
    maximize, weight_name, step_name, side_name = False, "beta", "lr", "min"


class MaxGroup(Group):
    maximize, weight_name, step_name, side_name = True, "gamma", "rho", "max"


class GroupView(MutableMapping[str, Any], _Dict):
    """Reads and writes a group. It derives from dict because torch's wrappers test for that."""

    def __init__(self, group: Group) -> None:
        self.group = group

    def __getitem__(self, key: str) -> Any:
        group = self.group
        if key == "params" and group.side is not None and workarounds.is_scaler_reading():
            group.side.before_unscaling(group)
        if key in group.own_keys():
            return group.maximize if key == "maximize" else group.latest_weight()
        if key == "weight_decay" and key not in group.options:
            return 0.0  # lr monitors read it from every group
        return getattr(group, key) if key in group.hidden else group.options[key]

    def __contains__(self, key: Any) -> bool:
        return key in self.group.options or key in (*self.group.own_keys(), *self.group.hidden)

    def __setitem__(self, key: str, value: Any) -> None:
        group = self.group
        if key == "params" and isinstance(value, list) and _is_foreign(value, group.params):
            workarounds.refuse_deepspeed()
        if key in ("maximize", "loss") and key in self:
            if value is not self[key] and value != self[key]:
                raise ValueError(f"a group's {key!r} cannot change; add a new group instead")
        elif key in group.own_keys():
            group.set_weight(value)
        elif key in group.hidden:
            setattr(group, key, value)
        elif group.maximize and workarounds.is_searching_lr():
            group.options[key] = group.options["lr"]
        else:
            group.options[key] = value
            group.rewritten = True

    def __delitem__(self, key: str) -> None:
        del self.group.options[key]

    def __iter__(self) -> Iterator[str]:
        return iter({**self.group.options, **dict.fromkeys(self.group.own_keys())})

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(self.copy())

    def __or__(self, other: Any) -> Any:
        return self.copy() | other

    def __ior__(self, other: Any) -> Any:
        self.update(other)
        return self

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupView, (self.group,)

    def copy(self) -> Options:
        return dict(self.items())


def _is_foreign(new: list[Tensor], old: list[Tensor]) -> bool:
    return bool(old) and set(map(id, new)).isdisjoint(map(id, old))
