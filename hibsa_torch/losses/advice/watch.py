"""Noticing that a loss is trained on while its weights cannot move."""

import warnings
from typing import Any

import torch

# Fewer could be a check of the gradients, or parameters that are perturbed and put back.
PASSES_BEFORE_WARNING = 3


class StandstillWatch:
    """Gives at most one warning, and reads no value from the device.

    Attributes:
        evaluated: whether the loss was called in eval mode, with gradients, since the last step.
        detached: whether it was called in training mode without gradients.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.evaluated = self.detached = False
        self._detached_steps = 0
        self._warned = self._checked_privacy = False
        self.restart()

    def restart(self) -> None:
        self._passes = self._moves = 0
        self._versions: list[int] = []

    def backward_pass(self, owner: Any) -> None:
        self._passes += 1
        if self._passes == 1 or self._warned:
            return
        if owner is None:
            if self._passes >= PASSES_BEFORE_WARNING:
                self.warn(
                    "it is in no HiBSA. Pass the module itself, not a copy or its weights, as in "
                    "`opt = HiBSA(opt, loss_module)`, and step that, or call "
                    "`attach(opt, loss_module)`"
                )
            return
        # Micro-batches leave x alone, so most of it changes only if something else steps it.
        versions = [tensor._version for tensor in owner.trained() if tensor.requires_grad]
        changed = sum(now != then for now, then in zip(versions, self._versions, strict=False))
        self._versions = versions
        self._moves += 2 * changed > len(versions)
        if self._moves >= PASSES_BEFORE_WARNING:
            self.warn(
                "the model changes without a step of its HiBSA. Replace the other optimizer's "
                "`step()` with the HiBSA's, or `attach` the loss to that optimizer"
            )

    def step(self, recorded: bool, owner: Any) -> None:
        if recorded and owner and not self._checked_privacy and not torch.compiler.is_compiling():
            self._check_privacy(owner)
        if self.evaluated and not recorded:
            self.warn(
                "it is in eval mode, which `model.eval()` also sets for a loss that the model "
                "holds. Call `loss_module.train()` before training, or pass rho=0 to keep them"
            )
        self._detached_steps = 0 if recorded else self._detached_steps + self.detached
        if self._detached_steps >= PASSES_BEFORE_WARNING:
            self.warn(
                "it gets only detached values, and learns only from a backward pass. Train on its "
                "result, or to use the weights alone add `0 * loss_module(losses, ...)` to your "
                "own loss, without `detach`"
            )
        self.evaluated = self.detached = False
        self.restart()

    def _check_privacy(self, owner: Any) -> None:
        self._checked_privacy = True
        if any(hasattr(tensor, "grad_sample") for tensor in owner.trained()):  # as Opacus sets
            warnings.warn(
                f"a {self.name} breaks per-sample privacy bounds, such as those of Opacus: each "
                "sample changes the weights, and so the gradients of all others, with no clipping "
                "or noise. The reported epsilon does not hold",
                stacklevel=2,
            )

    def warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"this {self.name} is being trained on, but its weights cannot move: {cause}",
                stacklevel=2,
            )
