"""Refusing to train on a loss whose weights cannot move, or that breaks a privacy bound."""

import warnings
from typing import Any

from torch import Tensor, nn

from ..._tensors import leaves_behind

# Fewer could be a check of the gradients, or parameters that are perturbed and put back.
MOVES_BEFORE_REFUSAL = 3
# A model may be tried for a few steps before the loss has its optimizer.
MOVES_WITHOUT_OPTIMIZER = 10


class StandstillWatch:
    """Tells training from evaluation and attacks by whether the model changes between passes.

    Attributes:
        evaluated: whether the loss was called in eval mode, with gradients, since the last step.
        detached: whether it was called in training mode without gradients.
        awaits_optimizer: whether a trainer will attach the loss after some trial runs.
        needs_to_move: False for a single group, whose weight changes no optimum.
    """

    def __init__(self, name: str) -> None:
        self.name, self.needs_to_move = name, True
        self.evaluated = self.detached = self.awaits_optimizer = False
        self._evaluated_steps = self._detached_steps = self._passes = self._moves = 0
        self._marks: dict[int, Any] = {}

    def refusal(self, cause: str) -> RuntimeError:
        self._moves = 0
        return RuntimeError(
            f"this {self.name} is being trained on, but its weights cannot move: {cause}"
        )

    def forward_without_optimizer(self, loss: Tensor) -> list[Tensor]:
        """Return what training on this loss would change. An attack changes no `nn.Parameter`."""
        leaves = list(leaves_behind(loss))
        return [leaf for leaf in leaves if isinstance(leaf, nn.Parameter)] or leaves

    def pass_without_optimizer(self, leaves: list[Tensor] | None) -> None:
        """A whole backward pass has begun. A compiled graph, for which this gets None, hides x."""
        if self.awaits_optimizer or not self.needs_to_move:
            return
        # Reading values waits for the device, which no run that can go on has to do for long.
        marks = {id(t): (t, float(t.detach().abs().sum().nan_to_num())) for t in (leaves or ())[:8]}
        if self._has_moved(marks) or leaves is None:
            self._count_move(
                "it is in no HiBSA. Pass the module itself, not a copy or its weights, as in "
                "`opt = HiBSA(opt, loss_module)`, and step that, or call `attach(opt, "
                "loss_module)`. For gradients at fixed weights, call `loss_module.eval()`",
                MOVES_WITHOUT_OPTIMIZER,
            )

    def backward_pass(self, driver: Any) -> None:
        """Micro-batches leave x alone, so most of it changes only if something else steps it."""
        self._passes += 1
        if self._passes == 1:
            return
        if self._has_moved({id(t): (t, t._version) for t in driver.trained() if t.requires_grad}):
            self._count_move(
                "the model changes without a step of its HiBSA. Replace the other optimizer's "
                "`step()` with the HiBSA's, or `attach` the loss to that optimizer"
            )

    def before_step(self, recorded: bool, training: bool, witness: Tensor | None) -> None:
        """`witness` is one of the tensors that the loss's gradient has reached."""
        if recorded and (hasattr(witness, "grad_sample") or hasattr(witness, "summed_grad")):
            raise RuntimeError(
                f"a {self.name} breaks per-sample privacy bounds, such as those of Opacus: each "
                "sample changes the weights, and so the gradients of all others, with no clipping "
                "or noise. Train on a loss with fixed weights, such as `losses.mean()`"
            )
        evaluated, self.evaluated = self.evaluated and self.needs_to_move and not recorded, False
        self._evaluated_steps += evaluated
        if evaluated and (not training or self._evaluated_steps >= MOVES_BEFORE_REFUSAL):
            raise self.refusal(
                "it is in eval mode, which `model.eval()` also sets for a loss that the model "
                "holds. Call `loss_module.train()` before training, with rho=0 to keep them"
            )

    def step(self, recorded: bool) -> None:
        self._detached_steps = 0 if recorded else self._detached_steps + self.detached
        self._evaluated_steps = 0 if recorded else self._evaluated_steps
        # Such calls may be for logging alone, so this is no refusal.
        if self.detached and self._detached_steps == MOVES_BEFORE_REFUSAL:
            warnings.warn(
                f"the weights of this {self.name} cannot move: it gets only detached values, and "
                "learns only from a backward pass. Train on its result, or to use the weights "
                "alone add `0 * loss_module(losses, ...)` to your own loss, without `detach`",
                stacklevel=2,
            )
        self.detached, self._passes, self._moves, self._marks = False, 0, 0, {}

    def _has_moved(self, marks: dict[int, Any]) -> bool:
        earlier, self._marks = self._marks, marks
        changed = sum(key in earlier and earlier[key][1] != mark[1] for key, mark in marks.items())
        return 2 * changed > len(marks)

    def _count_move(self, cause: str, most: int = MOVES_BEFORE_REFUSAL) -> None:
        self._moves += 1
        if self._moves >= most:
            raise self.refusal(cause)
