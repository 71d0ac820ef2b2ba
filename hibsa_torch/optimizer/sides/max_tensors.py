"""Plain tensors as the max side: the y-update (13), and the inner ascent for concave f."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import fraction
from ..._clock import is_capturing
from ..._ranks import Ranks, is_sharded, summed, world_size
from ..._tensors import widen
from ...updates import InnerAscent, blend, checked_inner_steps
from .. import arguments
from ..groups import Group, MaxGroup, Options
from ..moves import Ascent, Moves, apply
from ..saving.shared_state import State
from ..saving.state_format import Record, replace_options
from .base import MaxSide, Step, Undo
from .used_gradients import UsedGradients
from .y_watch import YWatch


def max_group(kind: type[Any], options: Options, r: int) -> Any:
    """Build a max group of this class from its complete options."""
    code = [options.pop(key) for key in ("gamma", "prox", "surrogate")]
    return kind(options | checked_max_options(options, code[2]), *code, r)


def checked_max_options(options: Options, surrogate: Any) -> Options:
    return {
        "lr": arguments.checked_step("rho", options["lr"]),
        "recenter": fraction("recenter", options["recenter"]),
        "inner_steps": checked_inner_steps(options["inner_steps"], surrogate),
    }


class MaxTensors(MaxSide):
    """All max groups of tensors, which are one y."""

    def __init__(self, state: State, ranks: Ranks) -> None:
        super().__init__(state)
        self.ranks = ranks
        self._used, self._watch = UsedGradients(), YWatch()
        self._pooled = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _used=UsedGradients(), _watch=YWatch())  # copies carry no hooks

    def add(self, options: Options, taken: list[Group], r: int) -> None:
        group = max_group(MaxGroup, options | arguments.listed(options["params"]), r)
        arguments.check_tensors(group, taken)
        self.groups.append(group)

    def leaves(self) -> list[Tensor]:
        return []

    def point(self) -> list[Tensor]:
        return self.params()

    def learned(self) -> list[Tensor]:
        params = [param for param in self.params() if not is_sharded(param)]
        return params + [tensor for param in params for tensor in self._entry(param).values()]

    def clear(self, set_to_none: bool = True) -> None:
        super().clear(set_to_none)
        self._pooled = False

    def would_exchange(self, ends_step: bool) -> bool:
        return ends_step and world_size(self.ranks) > 1

    def take_exchange(self) -> bool:
        return vars(self).pop("_exchanged", False)

    def pool(self) -> None:
        """Average the gradients, since y usually lives outside the DDP module."""
        if self._pooled or (size := world_size(self.ranks)) == 1:
            return
        params = [param for param in self.params() if param.requires_grad and not is_sharded(param)]
        if params:
            self._exchanged = True
            # Every rank must send the same layout, even one whose batch left a tensor unused.
            local = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
            for param, total in zip(params, summed(local, self.ranks), strict=True):
                param.grad = total / size

    def before_unscaling(self, group: Group) -> None:
        if group is not self.groups[0]:
            return
        # Every rank must see an overflow, or only some would skip the step.
        self._pooled = False
        self.pool()
        self._pooled = True
        self._used.mark(self.params(), even_if_changed=True)

    def plan(self, iteration: Step, moves: Moves) -> None:
        if any(group.options["inner_steps"] > 1 for group in self.groups):
            raise ValueError("inner_steps > 1 needs new gradients: call step(closure)")
        for group in self.groups:
            self._plan_group(group, iteration, moves)

    def check_alternation(self) -> None:
        if not any(param.requires_grad for param in self.params()):
            raise ValueError("no max parameter has requires_grad=True, so y could never move")
        for param in filter(self.state.__contains__, self.params()):
            self._check_shape(param)

    def after_block(self) -> None:
        """y waits for the last block."""

    def ascend(self, iteration: Step) -> None:
        rounds = max(group.options["inner_steps"] for group in self.groups)
        inner = InnerAscent()
        anchors: dict[Group, list[Tensor]] = {}
        for round_ in range(rounds):
            iteration.evaluate(self.groups)
            self.pool()
            if iteration.guarded:
                iteration.guard(self.gradients(self.groups))
            if rounds > 1:
                params: list[Any] = [param for param in self.params() if param.grad is not None]
                points = [_full_precision(p, self.state.get(p, {})) for p in params]
                inner.observe(points, [param.grad.to_dense() for param in params])
            moves = Moves()
            for group in self.groups:
                if round_ >= group.options["inner_steps"]:
                    continue
                if not self._plan_group(group, iteration, moves):
                    continue
                move = moves.ascents[-1]
                if round_ > 0:
                    step, pull = inner.coefficients(iteration.rates[group][0])
                    moves.ascents[-1] = move._replace(centers=anchors[group], step=step, pull=pull)
                elif rounds > 1:
                    anchors[group] = blend(move.points, move.centers, move.pull)
            apply(moves)
        iteration.forget_records()

    def finish(self, iteration: Step) -> None:
        for group in self.groups:
            params = [param for param in group.params if param.grad is not None]
            if group.options["recenter"] and params:
                states = [self.state[param] for param in params]
                points = [s.get("master", p) for p, s in zip(params, states, strict=True)]
                centers = [state["center"] for state in states]
                torch._foreach_lerp_(centers, points, group.options["recenter"])
        self.watch_for_mistakes(iteration)
        self.skip()

    def begin(self) -> None:
        if _is_watchable(self.params()):
            self._watch.before_step(self.params())

    def watch_for_mistakes(self, iteration: Step) -> None:
        if _is_watchable(self.params()):
            self._watch.after_step(self.groups, [iteration.rates[g][1] for g in self.groups])

    def skip(self) -> None:
        self._pooled = False
        if not torch.compiler.is_compiling():
            self._used.mark(self.params())

    def snapshot(self) -> Undo:
        restore_values, params = super().snapshot(), self.params()
        entries = {p: _cloned(self.state[p]) for p in params if p in self.state}

        def restore() -> None:
            restore_values()
            for param in params:
                self.state.pop(param, None)
            self.state.update(entries)

        return restore

    def complete_state(self) -> None:
        for param in self.params():
            self._entry(param)

    def kind(self, group: Group) -> str:
        return "max"

    def check(self, records: dict[Group, Record]) -> None:
        for group in self.groups:
            checked_max_options(records[group].options, None)

    def load(self, records: dict[Group, Record]) -> None:
        for group in self.groups:
            replace_options(group, records[group].options)
            for param, entry in zip(group.params, records[group].entries, strict=True):
                self.state.pop(param, None)
                if entry:
                    wide = widen(param.detach())
                    names = ("center",) if wide.dtype == param.dtype else ("center", "master")
                    self.state[param] = {n: entry.get(n, wide).to(wide, copy=True) for n in names}

    def _plan_group(self, group: Group, iteration: Step, moves: Moves) -> bool:
        """Add the group's y-update. Return whether it is a gradient step."""
        params = [param for param in group.params if param.grad is not None]
        if not params:
            return False
        entries = [self._entry(param) for param in params]
        centers = [entry["center"] for entry in entries]
        if group.surrogate is not None:
            values = iteration.solve(group, params, centers)
            masters = [entry.get("master", p) for p, entry in zip(params, entries, strict=True)]
            moves.writes.extend([(masters, values), (params, values)])
            return False
        points = params
        gradients: list[Any] = [param.grad for param in params]
        if any("master" in e or g.is_sparse for e, g in zip(entries, gradients, strict=True)):
            points = [_full_precision(p, e) for p, e in zip(params, entries, strict=True)]
            gradients = [widen(gradient.to_dense()) for gradient in gradients]
        step, gamma = iteration.rates[group]
        moves.ascents.append(
            Ascent(params, points, gradients, centers, step, step * gamma, group.prox)
        )
        return True

    def _check_shape(self, param: Tensor) -> None:
        shape = self.state[param].get("center", param).shape
        if shape != param.shape:
            raise ValueError(
                f"y had the shape {tuple(shape)} and now has {tuple(param.shape)}, but HiBSA keeps "
                "state for each of its entries. Keep its shape and use a slice, or for a "
                "perturbation of each batch call `worst_perturbation`"
            )

    def _entry(self, param: Tensor) -> dict[str, Any]:
        """Return the parameter's state, created on first use and never below float32."""
        entry = self.state[param]
        self._check_shape(param)
        if "center" not in entry:
            wide = widen(param.detach())
            entry["center"] = torch.zeros_like(wide)
            if wide.dtype != param.dtype:
                entry["master"] = wide
        elif entry["center"].device != param.device:
            entry.update({name: tensor.to(param.device) for name, tensor in entry.items()})
        return entry


def _is_watchable(params: list[Tensor]) -> bool:
    replayed = torch.compiler.is_compiling() or is_capturing()
    return not replayed and bool(params) and not is_sharded(params[0])


def _full_precision(param: Tensor, entry: dict[str, Any]) -> Tensor:
    """Return y's master copy. Entries that the user has overwritten win over it."""
    master = entry.get("master")
    if master is None:
        return param
    return master.copy_(torch.where(master.to(param.dtype) == param, master, param))


def _cloned(entry: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in entry.items()}
