"""Warnings for a plain y that cannot do its work. None waits for the device."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...losses.advice.readout import Readout
from ...prox import Ball, Box
from ...schedules import DEFAULT_GAMMA
from ..groups import Group

# A y may rest for a while, as in a warm-up, but this many steps without a gradient are a mistake.
IDLE_STEPS = 500
# Before each of these steps, see whether y still is what the last one left.
CHECKED_STEPS = range(9, 12)
# The pull is judged at this step. It outweighs a gradient that it would hold below this share of
# the way to the edge of y's set, even if that never turned.
JUDGED_AT, HELD_SHARE = 30, 0.5


class YWatch:
    def __init__(self) -> None:
        self._steps = 0
        self._active: set[Group] = set()
        self._ends: list[Tensor] = []
        self._resets: list[Tensor] = []
        self._told: set[str] = set()
        self._verdicts = Readout()

    def __reduce__(self) -> tuple[Any, ...]:
        return YWatch, ()

    def before_step(self, params: list[Tensor]) -> None:
        if self._steps not in CHECKED_STEPS and self._steps + 1 not in CHECKED_STEPS:
            return
        now = _sample(params[0])
        if [end.shape for end in self._ends] == [now.shape] * 2:
            self._resets.append(_was_reset(self._ends[0], self._ends[1], now))
        self._ends = [now]
        if len(self._resets) == len(CHECKED_STEPS):
            self._verdicts.send("reset", torch.stack(self._resets).all()[None])

    def after_step(self, groups: list[Group], gammas: list[Any]) -> None:
        self._steps += 1
        if len(self._ends) == 1:
            self._ends.append(_sample(next(param for group in groups for param in group.params)))
        for group, gamma in zip(groups, gammas, strict=True):
            moving = [param for param in group.params if param.grad is not None]
            if moving:
                self._active.add(group)
            if self._steps == IDLE_STEPS and group.params and group not in self._active:
                self._tell("idle", group.describe(0))
            if self._steps == JUDGED_AT and moving and _has_default_pull(group):
                self._verdicts.send("pull", _is_held(moving[0], gamma, group.prox)[None])
        for topic, verdict in self._verdicts.take():
            if verdict.tolist()[0]:
                self._tell(topic, "y")

    def _tell(self, topic: str, subject: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            warnings.warn(f"{subject} {_MESSAGES[topic]}", stacklevel=2)


_MESSAGES = {
    "idle": f"has had no gradient in {IDLE_STEPS} steps, so this is plain minimisation. Use the "
    "very tensor that HiBSA was given, with requires_grad=True, and not a new one. For a "
    "perturbation of each batch, write `delta = worst_perturbation(losses_of, inputs, within)`",
    "reset": "is reset before every step, and x moves first, so x never sees its ascent. For a "
    "perturbation of each batch, write `delta = worst_perturbation(losses_of, inputs, within)` "
    "before the forward pass, and step the model's own optimizer",
    "pull": "is held near zero by the default gamma, which outweighs its gradient. Pass `gamma=0` "
    "to HiBSA, or `recenter=0.01` to let the centre follow y",
}


def _sample(param: Tensor) -> Tensor:
    values = param.detach().reshape(-1)[:1000]
    return (values.real if values.is_complex() else values).float().clone()


def _was_reset(started: Tensor, left: Tensor, now: Tensor) -> Tensor:
    """A projection by hand leaves an obtuse angle at `now`, and zeroes only what is negative."""
    out, back = left - now, started - now
    is_drawn = out.dot(back) > out.norm() * back.norm() / 10
    is_far = out.norm() > (left - started).norm() / 4
    return (is_drawn & is_far) | (~now.any() & (left > 0).any())


def _has_default_pull(group: Group) -> bool:
    is_default = group.schedule is DEFAULT_GAMMA and not group.options.get("recenter")
    return is_default and type(group.prox) in (Box, Ball)


def _is_held(param: Tensor, gamma: Any, prox: Any) -> Tensor:
    """Whether y's set is bounded, and the pull stops every entry far short of its edge."""
    assert param.grad is not None
    rest = param.grad.to_dense() / gamma
    edge = prox(rest / torch.finfo(rest.dtype).eps)
    is_bounded = edge.abs().amax() < rest.abs().amax() / torch.finfo(rest.dtype).eps / 2
    near_zero = (
        torch.maximum(rest.abs().amax(), param.abs().amax()) < HELD_SHARE * edge.abs().amax()
    )
    return is_bounded & near_zero
