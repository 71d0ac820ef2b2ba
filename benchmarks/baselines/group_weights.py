"""Ways to weigh groups in training. Each maps the groups' mean losses to the loss to descend."""

import torch
from torch import Tensor, nn

from hibsa_torch import prox


class FixedWeights(nn.Module):
    """Equal weights give multitask learning. Weights by group size give the pooled loss."""

    def __init__(self, sizes: Tensor) -> None:
        super().__init__()
        self.weights: Tensor
        self.register_buffer("weights", sizes / sizes.sum())

    def forward(self, losses: Tensor, scores: Tensor | None = None) -> Tensor:
        self.update(losses.detach() if scores is None else scores)
        return self.weights @ losses

    def update(self, losses: Tensor) -> None:
        """Fixed weights stay as they are."""


class GroupDRO(FixedWeights):
    """Exponentiated gradient ascent (Sagawa, Koh, Hashimoto and Liang, 2020).

    `floor` is not theirs: it sets aside that much weight for every group.
    """

    def __init__(self, groups: int, step: float, floor: float = 0.0) -> None:
        super().__init__(torch.ones(groups))
        self.step, self.floor = step, floor
        self.logits: Tensor
        self.register_buffer("logits", torch.zeros(groups))

    def update(self, losses: Tensor) -> None:
        self.logits = (self.logits + self.step * losses).log_softmax(0)
        self.weights = self.floor + (1 - len(losses) * self.floor) * self.logits.exp()


class MultiStepGDA(FixedWeights):
    """Five projected ascent steps for each descent step."""

    def __init__(self, groups: int, step: float) -> None:
        super().__init__(torch.ones(groups))
        self.step = step
        self.simplex = prox.Simplex()

    def update(self, losses: Tensor) -> None:
        for _ in range(5):
            self.weights = self.simplex(self.weights + self.step * losses)
