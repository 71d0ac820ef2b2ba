"""Loops that run but do not train what they seem to."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._clock import is_capturing
from .._ranks import is_sharded
from .._readout import Readout
from ..prox import Ball, Box
from ..schedules import DEFAULT_GAMMA
from .blocks import DEFAULT_RECENTER, Block

# A y may rest for a while, as in a warm-up, but this many steps without a gradient are a mistake.
IDLE_STEPS = 500
# Before each of these steps, see whether y still is what the last one left.
CHECKED_STEPS = range(9, 12)
# The pull is judged at this step. It outweighs a gradient that it would hold below this share of
# the way to the edge of y's set: the centre then takes hundreds of steps to get there.
JUDGED_AT, HELD_SHARE = 29, 0.1
# A verdict has reached the host by one of these.
_READ_STEPS = (CHECKED_STEPS.stop, JUDGED_AT, 40, 100)
_PERTURBATION = (
    "For a perturbation of each batch, write `delta = worst_perturbation(losses_of, inputs, "
    "within)` before the forward pass, and step the model's own optimizer"
)
_RESET = f"is reset before every step, so x, which moves first, never sees it. {_PERTURBATION}"
_HELD = (
    "creeps towards the edge of its set, since the default gamma outweighs its gradient. Pass "
    "`gamma=0` to HiBSA, or scale the loss up"
)


def check_inner_step(groups: Any, optimizer: Any) -> None:
    """A wrapped min optimizer is being stepped, and not by HiBSA."""
    cause = (
        f"the inner {type(optimizer).__name__} is being stepped. Write "
        "`opt = HiBSA(opt, ...)`, so that `opt.step()` is HiBSA's"
    )
    for loss in groups.losses:
        if loss.ledger.peek() is not None:
            raise loss.ledger.watch.refusal(cause)
    if groups.y_gradients and groups.y_gradients.has_unused():
        raise RuntimeError(f"y has a gradient, but cannot move: {cause}, or train on `y.detach()`")


class RhoKeeper:
    """Keeps rho where a scheduler or a loop gives every group the model's learning rate."""

    def __init__(self) -> None:
        self._chosen: dict[Block, Any] = {}
        self._kept: set[Block] = set()
        self.seen: dict[Block, Any] = {}  # each rho that needs no further check

    def note(self, blocks: list[Block]) -> None:
        """Take the present rates as the user's choice. A loaded group may show a kept one."""
        self._chosen |= {block: _base_rate(block) for block in blocks}
        self._kept -= set(blocks)
        for block in (block for block in blocks if block.maximize):
            peers = [b for b in blocks if not b.maximize and _base_rate(b) == _base_rate(block)]
            if peers and _rate(block) not in map(_rate, peers):
                self._chosen[block] = _rate(block)
                self._kept.add(block)

    def check(self, mins: list[Block], maxes: list[Block]) -> None:
        """Look at the max groups after one has been written to."""
        for block in maxes:
            rho, chosen = _base_rate(block), self._chosen[block]
            before = [self._chosen[other] for other in mins if _base_rate(other) == rho]
            if "initial_lr" in block.options:
                is_shared = any(rho != chosen or rho != rate for rate in before)
            else:  # by hand, rates that began equal also stay equal under a common factor
                is_shared = any(rate not in (rho, chosen) for rate in before)
            if None not in (rho, chosen) and (is_shared or (before and block in self._kept)):
                self._kept.add(block)
                rate = block.options["lr"]
                block.options["lr"] = rate.fill_(chosen) if isinstance(rate, Tensor) else chosen
            else:
                self._kept.discard(block)
                self._chosen[block] = rho
        self._chosen |= {block: _base_rate(block) for block in mins}
        rates = {block: block.options["lr"] for block in maxes}
        self.seen = {block: rate for block, rate in rates.items() if not isinstance(rate, Tensor)}


def _base_rate(block: Block) -> Any:
    """Return the rate that a scheduler works from or towards, or else the rate itself."""
    return _rate(block, next((k for k in ("swa_lr", "initial_lr") if k in block.options), "lr"))


def _rate(block: Block, key: str = "lr") -> Any:
    rate = block.options.get(key)
    if isinstance(rate, Tensor):
        return float(rate) if rate.is_cpu else None  # reading it would wait for the device
    return rate


class StuckYDetector:
    """Warns of a plain y that cannot do its work, and never waits for the device.

    Attributes:
        steps: those taken since construction.
    """

    DUE = frozenset({CHECKED_STEPS.start - 1, *CHECKED_STEPS, *_READ_STEPS, IDLE_STEPS - 1})

    def __init__(self) -> None:
        self.steps = 0
        self._ends: list[Tensor] = []
        self._resets: list[Tensor] = []
        self._verdict = Readout()

    def before_step(self, params: list[Tensor]) -> None:
        is_early = self.steps < CHECKED_STEPS.stop
        if not (is_early and params) or is_sharded(params[0]) or is_capturing():
            return
        now = _sample(params[0])
        if [end.shape for end in self._ends] == [now.shape] * 2:
            self._resets.append(_was_reset(self._ends[0], self._ends[1], now))
        self._ends = [now]
        if len(self._resets) == len(CHECKED_STEPS):
            self._verdict.send(torch.stack(self._resets).all(), partial(_warn_if, _RESET))

    def after_step(self, params: list[Tensor], blocks: list[Block]) -> None:
        if is_capturing():
            return
        if len(self._ends) == 1:
            self._ends.append(_sample(params[0]))
        for block in filter(_has_default_pull, blocks) if self.steps == JUDGED_AT else ():
            for param in [param for param in block.params if param.grad is not None][:1]:
                is_held = _is_held(param, block.weight, block.prox)
                self._verdict.send(is_held, partial(_warn_if, _HELD))
        self._verdict.deliver()
        idle = [block for block in blocks if block.params and not block.has_moved]
        if self.steps == IDLE_STEPS - 1 and idle:
            warnings.warn(
                f"{idle[0].describe(0)} has had no gradient in {IDLE_STEPS} steps, so this is "
                "plain minimisation. Use the very tensor that HiBSA was given, with "
                f"requires_grad=True, and not a new one. {_PERTURBATION}",
                stacklevel=2,
            )


def _warn_if(message: str, verdict: Tensor) -> None:
    if verdict.tolist():
        warnings.warn(f"y {message}", stacklevel=2)


def _sample(param: Tensor) -> Tensor:
    values = param.detach().reshape(-1)[:1000]
    return (values.real if values.is_complex() else values).float().clone()


def _was_reset(started: Tensor, left: Tensor, now: Tensor) -> Tensor:
    """A projection by hand leaves an obtuse angle at `now`, and zeroes only what is negative."""
    out, back = left - now, started - now
    is_drawn = out.dot(back) > out.norm() * back.norm() / 10
    is_far = out.norm() > (left - started).norm() / 4
    return (is_drawn & is_far) | (~now.any() & (left > 0).any())


def _has_default_pull(block: Block) -> bool:
    is_default = block.schedule is DEFAULT_GAMMA and block.recenter <= DEFAULT_RECENTER
    return is_default and type(block.prox) in (Box, Ball)


def _is_held(param: Any, gamma: Any, prox: Any) -> Tensor:
    """Whether y's set is bounded, and the pull stops y far short of its edge."""
    rest = param.grad.to_dense() / gamma
    far = rest / torch.finfo(rest.dtype).eps
    edge = prox(far).abs().amax()
    size = torch.maximum(rest.abs().mean(), param.abs().mean())
    return (edge < far.abs().amax() / 2) & (size < HELD_SHARE * edge)
