"""The two sides of one optimizer, and the list of their groups."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._checks import fraction
from .._clock import Clock
from .._ranks import Ranks
from ..schedules import DEFAULT_GAMMA
from ..stacks import workarounds
from . import arguments
from .groups import Group, GroupView, Options
from .mistakes import RateWatch
from .saving import state_format
from .saving.shared_state import SharedState
from .sides.base import MaxSide, MinSide, Side
from .sides.max_loss import MaxLoss
from .sides.max_optimizer import MaxOptimizer
from .sides.max_tensors import MaxTensors
from .sides.min_optimizers import MinOptimizers
from .sides.min_tensors import MinTensors
from .wrappable import is_optimizer, layers


class Problem:
    """Everything of a `HiBSA` that changes, kept apart because Lightning's wrapper copies it.

    Attributes:
        x, ys: the min side, and the max sides that have a group.
        views: the optimizer's `param_groups`.
        zeroed: whether `zero_grad` was called since this was last set to False.
    """

    def __init__(
        self,
        min_params: Any,
        max_params: Any,
        min_defaults: Options,
        max_defaults: Options,
        ranks: Ranks,
    ) -> None:
        self.state: dict[Any, Any] = defaultdict(dict)
        self.clock, self.skipped = Clock(), 0
        self.zeroed = self._state_is_complete = False
        self.views: list[Any] = []
        self.ys: list[MaxSide] = []
        self._max_defaults = max_defaults
        self._tensors = MaxTensors(self.state, ranks)
        self._listed: list[Group] = []
        self._rates = RateWatch()
        items = arguments.items_of("min_params", min_params)
        self.x: MinSide
        if all(is_optimizer(item) for item in items):
            self.x = MinOptimizers(self.state, items, min_defaults)
        else:
            self.x = MinTensors(self.state, arguments.as_groups("min_params", items), min_defaults)
        if not self.x.params():
            raise ValueError("min_params is empty")
        self._list_new_groups()
        items = arguments.items_of("max_params", max_params)
        others = [item for item in items if not is_optimizer(item)]
        for optimizer in filter(is_optimizer, items):
            # rho is for the others, if there are any. The pull is off unless it was asked for.
            own: dict[str, Any] = {"gamma": 0.0} if max_defaults["gamma"] is DEFAULT_GAMMA else {}
            own = max_defaults | own | ({"lr": None} if others else {})
            self.ys.append(MaxOptimizer(self.state, ranks, optimizer, own, self._listed))
            self._list_new_groups()
        for given in arguments.as_groups("max_params", others):
            self._add_max(given)
        if not any(group.tensors() for y in self.ys for group in y.groups):
            raise ValueError("max_params is empty")
        for side in self.sides():
            side.adopt()

    @property
    def iteration(self) -> int:
        return self.clock.read()

    @iteration.setter
    def iteration(self, steps: int) -> None:
        self.clock.set(steps)

    def sides(self) -> list[Side]:
        return [self.x, *self.ys]

    def trained(self) -> list[Tensor]:
        return self.x.params()

    def wrapped(self) -> list[Any]:
        return self.x.wrapped()

    def shared_state(self) -> Any:
        """Return what the optimizer shows as its `state`."""
        optimizers = [optimizer for side in self.sides() for optimizer in side.wrapped()]
        return SharedState(self.state, optimizers) if optimizers else self.state

    def methods(self, name: str) -> list[Callable[..., Any]]:
        """Return the wrapped optimizers' methods of this name."""
        # A wrapper such as Lookahead may not pass the call on, so take the outermost that has it.
        having = (
            [getattr(layer, name) for layer in layers(optimizer) if hasattr(layer, name)][:1]
            for side in self.sides()
            for optimizer in side.wrapped()
        )
        return [method for found in having for method in found if callable(method)]

    def step_as_joined(self, step_wrapped: Callable[[], None]) -> None:
        if isinstance(self.x, MinOptimizers):
            self.x.step_by(step_wrapped, self.clock.next())
        self.count_step()

    def groups(self) -> list[Group]:
        """Return the groups in the order of `views`, after any change made behind our back."""
        for side in self.sides():
            side.refresh(self.clock)
        if len(self.views) != len(self._listed):
            kept = [view.group for view in self.views if isinstance(view, GroupView)]
            if len(kept) == len(self.views) and kept == [g for g in self._listed if g.params]:
                self._refuse_deepspeed()
            self.arrange(list(self.views))
        if sum(len(side.groups) for side in self.sides()) > len(self._listed):
            self._list_new_groups()
        return self._listed

    def add(self, given: Options) -> None:
        if given.get("maximize"):
            side = self._add_max(dict(given))
            side.adopt()
            side.watch(self)
        else:
            self.x.add(dict(given), self._listed, max(self.iteration, 1))
            self._list_new_groups()
        self._state_is_complete = False

    def arrange(self, given: list[Options]) -> None:
        """Make these the groups. Copies of present ones update them, and others are added."""
        unclaimed, wanted = list(self._listed), []
        self.views[:] = [GroupView(group) for group in self._listed]
        for options in given:
            group = next((group for group in unclaimed if _stands_for(options, group)), None)
            if group is None:
                self.add(_without_derived(options))
                group = self._listed[-1]
            else:
                unclaimed.remove(group)
                if not isinstance(options, GroupView):
                    _update(group, options)
            wanted.append(group)
        for side in self.sides():
            for group in [group for group in side.groups if group in unclaimed]:
                side.drop(group)
            side.groups.sort(key=wanted.index)
        self.ys[:] = [y for y in self.ys if y.groups]
        self._listed = wanted
        self.views[:] = [GroupView(group) for group in wanted]

    def check_rates(self) -> None:
        for y in self.ys:
            for group in y.groups:
                if group.rewritten:
                    fraction("recenter", group.options.get("recenter", 0.0))
                    group.rewritten = False
                    if group.follows_lr:
                        self._rates.check(self.x.groups, group)

    def count_step(self, skipped: Tensor | None = None) -> None:
        self.clock.tick(skipped)
        if not self._state_is_complete:
            self.complete_state()

    def complete_state(self) -> None:
        for side in self.sides():
            side.complete_state()
        self._state_is_complete = True

    def save(self) -> dict[str, Any]:
        kinds = self._kinds()
        records = {group: record for side in self.sides() for group, record in side.save().items()}
        return state_format.pack({group: records[group] for group in kinds}, kinds, self.iteration)

    def load(self, state_dict: dict[str, Any]) -> None:
        records = state_format.unpack(state_dict, self._kinds())
        for side in self.sides():
            side.check(records)
        for side in self.sides():
            side.load(records)
        saved_groups = state_format.groups_in(state_dict)
        for group, saved in zip(records, saved_groups, strict=True):
            state_format.restore_schedule(group, saved)
        self._rates.note(self._listed)
        self.iteration = saved_groups[0]["iteration"]
        self._state_is_complete = False
        if self.iteration:
            self.complete_state()

    def _refuse_deepspeed(self) -> None:
        given, self.views[:] = list(self.views), [GroupView(group) for group in self._listed]
        workarounds.refuse_deepspeed()
        self.views[:] = given

    def _kinds(self) -> dict[Group, str]:
        order = self.groups()
        kinds = {group: side.kind(group) for side in self.sides() for group in side.groups}
        return {group: kinds[group] for group in order}

    def _add_max(self, given: Options) -> MaxSide:
        r, loss = max(self.iteration, 1), arguments.loss_in(given["params"])
        defaults = self._max_defaults
        if "betas" in self.x.defaults:  # OneCycleLR and lr monitors look for it in every group
            defaults = defaults | {"betas": self.x.defaults["betas"]}
        side: MaxSide = self._tensors
        if loss is None:
            self._tensors.add(arguments.with_defaults(given, defaults, True), self._listed, r)
        else:
            options = arguments.with_defaults(given, MaxLoss.defaults_for(loss, defaults), True)
            side = MaxLoss(self.x, loss, options, self._listed, r)
        if side not in self.ys:
            self.ys.append(side)
        self._list_new_groups()
        return side

    def _list_new_groups(self) -> None:
        new = [group for side in self.sides() for group in side.groups if group not in self._listed]
        self._listed += new
        self._rates.note(new)
        for group in new:
            group.clock = self.clock
        self.views += [GroupView(group) for group in new]


def _stands_for(options: Options, group: Group) -> bool:
    if isinstance(options, GroupView):
        return options.group is group
    params = options["params"]
    return (
        bool(options.get("maximize")) == group.maximize
        and isinstance(params, list)
        and [id(param) for param in params] == [id(param) for param in group.params]
    )


def _update(group: Group, copied: Options) -> None:
    """Take over the plain options. The copy's beta or gamma is a past value of any schedule."""
    stale = ("schedule", "scheduled", *group.hidden, *group.own_keys())
    group.options.update({key: value for key, value in copied.items() if key not in stale})
    if group.weight_name in group.own_keys() and not callable(group.schedule):
        group.set_weight(copied.get(group.weight_name, group.schedule))


def _without_derived(copied: Options) -> Options:
    """Leave out what a copy of a group holds but a new group may not be given."""
    derived = ["schedule", "scheduled", *(("betas", "momentum") if copied.get("maximize") else ())]
    return {key: value for key, value in copied.items() if key not in derived}
