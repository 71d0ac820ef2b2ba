"""Torch optimizers as the min side. Each is a black box that owns its options and its state."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._clock import Clock
from .. import arguments, wrappable
from ..groups import Group, MinGroup, Options
from ..mistakes import InnerStepHook
from ..moves import Moves, project
from ..saving import wrapped_state
from ..saving.shared_state import State, mark_stateless
from ..saving.state_format import Record
from .base import MinSide, Sides, Step, Undo

_OURS = ("beta", "prox", "surrogate", "min_prox", "min_surrogate")


class WrappedGroup(MinGroup):
    """A group of a wrapped optimizer. It is found by its place, since a load replaces the dicts."""

    optimizer: Optimizer
    place: int | None = None
    theirs: frozenset[str] = frozenset()

    @property
    def options(self) -> Options:
        return self._options if self.place is None else self.optimizer.param_groups[self.place]

    def own_keys(self) -> tuple[str, ...]:
        return tuple(key for key in super().own_keys() if key not in self.theirs)

    def rates(self, r: Any) -> tuple[Any, Any]:
        if self.prox is None and not callable(self.schedule) and self.schedule == 0:
            return None, 0.0  # its lr may be None, or a tensor that is costly to read
        return super().rates(r)


class MinOptimizers(MinSide):
    """One optimizer, or several that share out the parameters."""

    def __init__(self, state: State, optimizers: list[Optimizer], defaults: Options) -> None:
        super().__init__(state)
        self.optimizers = optimizers
        self._our_defaults = {key: defaults[key] for key in _OURS[:3]}
        for optimizer in optimizers:
            wrappable.check_wrappable(optimizer, defaults["lr"])
            for options in optimizer.param_groups:
                self.groups.append(self._checked(optimizer, options, self.groups, r=1))
        first, *others = (wrappable.defaults_of(optimizer) for optimizer in optimizers)
        self.defaults = {k: v for k, v in first.items() if all(k in other for other in others)}
        self.defaults.setdefault("lr", self.groups[0].options.get("lr"))

    def adopt(self) -> None:
        for optimizer in self.optimizers:
            wrappable.IN_SERVICE.add(optimizer)
            for place, group in enumerate(self._groups_of(optimizer)):
                self._bind(group, place)

    def watch(self, problem: Sides) -> None:
        hook = InnerStepHook(problem)
        for layer in (layer for outer in self.optimizers for layer in wrappable.layers(outer)):
            with contextlib.suppress(AttributeError):  # some wrappers skip torch's constructor
                layer.register_step_pre_hook(hook)

    def add(self, given: Options, taken: list[Group], r: int) -> None:
        given = {key: value for key, value in given.items() if key != "maximize"}
        optimizer = given.pop("optimizer", self.optimizers[-1])
        if optimizer not in self.optimizers:
            raise ValueError(f"'optimizer' must be one that HiBSA wraps, got {optimizer!r}")
        options = given | arguments.listed(given["params"])
        if len(self.optimizers) == 1:  # the user may have changed `defaults` since
            options = self.defaults | options
        group = self._checked(optimizer, options, taken, r)
        names = options.pop("param_names", None)
        named = {"params": list(zip(names, options["params"], strict=True))} if names else {}
        theirs = {k: v for k, v in options.items() if k not in _OURS or k in group.theirs}
        optimizer.add_param_group(theirs | named)
        self._bind(group, len(optimizer.param_groups) - 1)
        self.groups.append(group)

    def refresh(self, clock: Clock) -> None:
        if sum(len(optimizer.param_groups) for optimizer in self.optimizers) == len(self.groups):
            return
        r = max(clock.read(), 1)
        for optimizer in self.optimizers:
            for place in range(len(self._groups_of(optimizer)), len(optimizer.param_groups)):
                group = self._checked(optimizer, optimizer.param_groups[place], self.groups, r)
                self._bind(group, place)
                self.groups.append(group)

    def drop(self, group: Any) -> None:
        del group.optimizer.param_groups[group.place]
        super().drop(group)
        for place, other in enumerate(self._groups_of(group.optimizer)):
            other.place = place

    def blocks(self, per_batch: bool) -> list[list[Group]]:
        alone = len(self.optimizers) == 1 and wrappable.steps_groups_apart(self.optimizers[0])
        return [[group] for group in self.groups] if alone and not per_batch else [self.groups]

    def plan(self, block: list[WrappedGroup], iteration: Step, moves: Moves) -> None:
        moves.calls.append(partial(self._step, {group: iteration.rates[group] for group in block}))

    def step_by(self, stand_in: Callable[[], None], r: Any) -> None:
        """Take step r, with something else in place of the optimizers' own `step`."""
        self._step({group: group.rates(r) for group in self.groups}, stand_in)

    def handles_scaling(self) -> bool:
        """Whether a step that the device skips, as fused optimizers can, leaves x as it is."""
        fused = all(getattr(o, "_step_supports_amp_scaling", False) for o in self.optimizers)
        plain = all(g.prox is None and g.schedule == 0 for g in self.groups)
        return fused and plain

    @contextlib.contextmanager
    def scaled(self, scale: Tensor | None, overflow: Tensor) -> Iterator[None]:
        for optimizer in self.optimizers:
            vars(optimizer).update(grad_scale=scale, found_inf=overflow)
        try:
            yield
        finally:
            for optimizer in self.optimizers:
                del vars(optimizer)["grad_scale"], vars(optimizer)["found_inf"]

    def create_state(self) -> None:
        params = self.params()
        if any(optimizer.state for optimizer in self.optimizers):
            return
        with _without_gradients(params), _with_rates(dict.fromkeys(self._rated(), 0.0)):
            for param in params:
                param.grad = torch.zeros_like(param) if param.requires_grad else None
            self._step_all()

    def _rated(self) -> list[WrappedGroup]:
        return [group for group in self.groups if group.options.get("lr") is not None]

    def clear(self, set_to_none: bool = True) -> None:
        for optimizer in self.optimizers:
            if set_to_none and type(optimizer).zero_grad is not Optimizer.zero_grad:
                optimizer.zero_grad()
        super().clear(set_to_none)

    def wrapped(self) -> list[Optimizer]:
        return self.optimizers

    def snapshot(self) -> Undo:
        restore_values = super().snapshot()
        saved = [copy.deepcopy(wrapped_state.local_state(o)) for o in self.optimizers]

        def restore() -> None:
            for optimizer, state in zip(self.optimizers, saved, strict=True):
                wrapped_state.load_local_state(optimizer, state)
            restore_values()

        return restore

    def complete_state(self) -> None:
        mark_stateless(self.params(), self.state)

    def kind(self, group: WrappedGroup) -> str:
        return type(group.optimizer).__name__

    def save(self) -> dict[Group, Record]:
        records: dict[Group, Record] = {}
        for optimizer in self.optimizers:
            records |= wrapped_state.split(optimizer, self._groups_of(optimizer), self.state)
        return records

    def check(self, records: dict[Group, Record]) -> None:
        for optimizer in self.optimizers:
            wrapped_state.check(optimizer, records[self._groups_of(optimizer)[0]])

    def load(self, records: dict[Group, Record]) -> None:
        for optimizer in self.optimizers:
            wrapped_state.load(optimizer, {g: records[g] for g in self._groups_of(optimizer)})
        for param in self.params():
            self.state.pop(param, None)

    def _groups_of(self, optimizer: Optimizer) -> list[WrappedGroup]:
        return [group for group in self.groups if group.optimizer is optimizer]

    def _checked(
        self, optimizer: Optimizer, options: Options, taken: list[Group], r: int
    ) -> WrappedGroup:
        """Build the group. Our options may stand in it, unless the optimizer has the same name."""
        theirs = frozenset(wrappable.defaults_of(optimizer))
        given = {key: options[key] for key in _OURS if key in options and key not in theirs}
        ours = self._our_defaults | arguments.without_aliases(given, maximize=False)
        group = WrappedGroup(options, ours["beta"], ours["prox"], ours["surrogate"], r)
        group.optimizer, group.theirs = optimizer, theirs
        group.hidden = tuple(key for key in group.hidden if key not in theirs)
        arguments.check_tensors(group, taken)
        wrappable.check_group(optimizer, group)
        return group

    @staticmethod
    def _bind(group: WrappedGroup, place: int) -> None:
        group.place = place
        for key in set(_OURS) - group.theirs:
            group.options.pop(key, None)

    def _step(self, rates: dict[WrappedGroup, tuple[Any, float]], stand_in: Any = None) -> None:
        resting = [param for group in self.groups if group not in rates for param in group.params]
        damped = {group: step for group, (step, _) in rates.items() if group.schedule != 0}
        if resting or damped:
            with _without_gradients(resting), _with_rates(damped):
                self._step_all(stand_in)
        else:
            self._step_all(stand_in)
        for group, (step, _) in rates.items():
            if group.prox is not None:
                params = [param for param in group.params if param.grad is not None]
                if params:
                    project(params, step, group.prox)

    def _step_all(self, stand_in: Callable[[], None] | None = None) -> None:
        self.stepping = True
        try:
            for step in [stand_in] if stand_in else [o.step for o in self.optimizers]:
                step()
        finally:
            self.stepping = False


@contextlib.contextmanager
def _without_gradients(params: list[Tensor]) -> Iterator[None]:
    gradients = [param.grad for param in params]
    try:
        for param in params:
            param.grad = None
        yield
    finally:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient


@contextlib.contextmanager
def _with_rates(steps: dict[WrappedGroup, Any]) -> Iterator[None]:
    rates = {group: group.options["lr"] for group in steps}
    try:
        for group, rate in rates.items():
            step = steps[group]
            group.options["lr"] = rate.clone().fill_(step) if isinstance(rate, Tensor) else step
        yield
    finally:
        for group, rate in rates.items():
            group.options["lr"] = rate
