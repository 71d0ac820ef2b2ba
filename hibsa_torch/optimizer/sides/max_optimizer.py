"""A torch optimizer as the max side: its step on the negated gradient, then the pull and prox."""

import contextlib
import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._checks import count, fraction
from ..._clock import Clock
from ..._ranks import Ranks
from ..._tensors import widen
from .. import arguments, wrappable
from ..groups import Group, Options
from ..moves import Moves, project
from ..saving import wrapped_state
from ..saving.shared_state import State, mark_stateless
from ..saving.state_format import Record
from .base import Step, Undo
from .max_tensors import MaxTensors
from .min_optimizers import WrappedGroup

_OURS = "hibsa"


class WrappedMaxGroup(WrappedGroup):
    """`recenter` and `inner_steps` are ours. The optimizer's own `maximize` stays as it is."""

    maximize, weight_name, step_name, side_name = True, "gamma", "rho", "max"
    follows_lr = False  # a scheduler that gives it the model's rate has been asked to
    recenter: float
    inner_steps: int


class MaxOptimizer(MaxTensors):
    def __init__(
        self,
        state: State,
        ranks: Ranks,
        optimizer: Optimizer,
        defaults: Options,
        taken: list[Group],
    ) -> None:
        super().__init__(state, ranks)
        wrappable.check_wrappable(optimizer, defaults["lr"], maximize=True)
        if defaults["surrogate"] is not None:
            raise ValueError(
                "a max_surrogate replaces the optimizer's step; pass the parameters instead"
            )
        self.optimizer, self._defaults = optimizer, defaults
        self._centers: dict[Tensor, Tensor] = {}
        for options in optimizer.param_groups:
            self.groups.append(self._checked(options, taken + self.groups))

    def adopt(self) -> None:
        wrappable.IN_SERVICE.add(self.optimizer)
        for place, group in enumerate(self.groups):
            group.place = place

    def refresh(self, clock: Clock) -> None:
        for options in self.optimizer.param_groups[len(self.groups) :]:
            self.groups.append(group := self._checked(options, self.groups))
            group.place, group.side = len(self.groups) - 1, self

    def drop(self, group: Any) -> None:
        del self.optimizer.param_groups[group.place]
        super().drop(group)
        self.adopt()

    def wrapped(self) -> list[Optimizer]:
        return [self.optimizer]

    def handles_scaling(self) -> bool:
        return False

    def learned(self) -> list[Tensor]:
        return [*self.params(), *self._centers.values()]

    def plan(self, iteration: Step, moves: Moves) -> None:
        if any(group.inner_steps > 1 for group in self.groups):
            raise ValueError("inner_steps > 1 needs new gradients: call step(closure)")
        moves.calls.append(partial(self._step, iteration))

    def ascend(self, iteration: Step) -> None:
        for _ in range(max(group.inner_steps for group in self.groups)):
            iteration.evaluate(self.groups)
            self.pool()
            if iteration.guarded:
                iteration.guard(self.gradients(self.groups))
            self._step(iteration)
        iteration.forget_records()

    def finish(self, iteration: Step) -> None:
        for group in self.groups:
            for param in group.params if group.recenter else ():
                if param.grad is not None and param in self._centers:
                    self._centers[param].lerp_(param.to(self._centers[param]), group.recenter)
        self.watch_for_mistakes(iteration)
        self.skip()

    def snapshot(self) -> Undo:
        restore_values = super().snapshot()
        saved = copy.deepcopy(wrapped_state.local_state(self.optimizer))

        def restore() -> None:
            wrapped_state.load_local_state(self.optimizer, saved)
            restore_values()

        return restore

    def complete_state(self) -> None:
        mark_stateless(self.params(), self.state)

    def kind(self, group: Group) -> str:
        return f"max {type(self.optimizer).__name__}"

    def save(self) -> dict[Group, Record]:
        records = wrapped_state.split(self.optimizer, self.groups, self.state)
        for group, record in records.items():
            centers = [
                self._centers[p].to("cpu", copy=True) if p in self._centers else None
                for p in group.params
            ]
            # A tuple, since torch's checkpointer would demand each of a dict's keys from the file.
            own = (group.options.get("maximize"), group.recenter, group.inner_steps, centers)  # type: ignore[attr-defined]
            record.options[_OURS] = own
        return records

    def check(self, records: dict[Group, Record]) -> None:
        wrapped_state.check(self.optimizer, records[self.groups[0]])

    def load(self, records: dict[Group, Record]) -> None:
        own, self._centers = {group: records[group] for group in self.groups}, {}
        for group, record in own.items():
            maximize, group.recenter, group.inner_steps, centers = record.options.pop(_OURS)
            record.options.pop("maximize", None)
            record.options |= {} if maximize is None else {"maximize": maximize}
            for param, center in zip(group.params, centers, strict=True):
                self.state.pop(param, None)
                if center is not None:
                    self._centers[param] = center.to(param.device, copy=True)
        wrapped_state.load(self.optimizer, own)

    def _checked(self, options: Options, taken: list[Group]) -> WrappedMaxGroup:
        defaults = self._defaults
        group = WrappedMaxGroup(options, defaults["gamma"], defaults["prox"], None, 1)
        group.optimizer = self.optimizer
        group.theirs = frozenset(wrappable.defaults_of(self.optimizer)) - {"maximize"}
        group.recenter = fraction("recenter", defaults["recenter"])
        group.inner_steps = count("inner_steps", defaults["inner_steps"])
        arguments.check_tensors(group, taken)
        wrappable.check_group(self.optimizer, group)
        return group

    def _step(self, iteration: Step) -> None:
        with self._ascending(iteration):
            self.optimizer.step()
        for group in self.groups:
            params = [param for param in group.params if param.grad is not None]
            if group.prox is not None and params:
                project(params, iteration.rates[group][0], group.prox)

    @contextlib.contextmanager
    def _ascending(self, iteration: Step) -> Iterator[None]:
        """Show it the gradient of f - gamma |y - c|^2 / 2, with the sign that it climbs by.

        The pull is part of the gradient, so that adaptive steps keep the paper's fixed points.
        """
        given = {param: param.grad for param in self.params() if param.grad is not None}
        rates = {group: group.options["lr"] for group in self.groups if group.schedule != 0}
        try:
            for group in self.groups:
                climbs = wrappable.ascends(self.optimizer, group.options)
                for param in (param for param in group.params if param in given):
                    gradient = given[param]
                    if group in rates:
                        center = self._centers.setdefault(param, widen(torch.zeros_like(param)))
                        pull = iteration.rates[group][1] * (param - center)
                        gradient = (gradient.to_dense() - pull).to(gradient.dtype)
                    param.grad = gradient if climbs else -gradient
                if group in rates:
                    step = iteration.rates[group][0]
                    group.options["lr"] = (
                        rates[group].clone().fill_(step)
                        if isinstance(rates[group], Tensor)
                        else step
                    )
            yield
        finally:
            for param, gradient in given.items():
                param.grad = gradient
            for group, rate in rates.items():
                group.options["lr"] = rate
