"""One training loop for the reference network, shared by every way of weighing the groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from baselines.group_weights import FixedWeights, GroupDRO, MultiStepGDA
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import HiBSA, RobustLoss
from hibsa_torch.mnist import Split, reference_network
from hibsa_torch.mnist.domains import BalancedSampler


@dataclass(frozen=True)
class Grouped:
    inputs: Tensor
    labels: Tensor
    groups: Tensor

    @staticmethod
    def of(split: Split, group_of: Callable[[Tensor], Tensor]) -> "Grouped":
        return Grouped(split.inputs(), split.labels, group_of(split.labels))

    def to(self, device: torch.device) -> "Grouped":
        return Grouped(self.inputs.to(device), self.labels.to(device), self.groups.to(device))

    def __getitem__(self, index: Tensor) -> "Grouped":
        parts, index = (self.inputs, self.labels, self.groups), index.to(self.labels.device)
        return Grouped(*(part.index_select(0, index) for part in parts))

    def means(self, values: Tensor) -> Tensor:
        sizes = self.groups.bincount()
        return values.new_zeros(len(sizes)).index_add(0, self.groups, values) / sizes

    def losses(self, model: nn.Module) -> Tensor:
        return self.means(cross_entropy(model(self.inputs), self.labels, reduction="none"))

    @torch.no_grad()
    def accuracies(self, model: nn.Module) -> Tensor:
        return self.means((model(self.inputs).argmax(-1) == self.labels).double())


@dataclass(frozen=True)
class Recipe:
    """What all methods share. `per_group=None` is the full batch.

    With `held_out`, the weights follow the error rates on those images, not the training losses.
    """

    optimizer: Callable[..., torch.optim.Optimizer]
    steps: int
    per_group: int | None
    cosine: bool = False
    held_out: Grouped | None = None


def train(
    method: str, options: dict[str, float], recipe: Recipe, data: Grouped, seed: int
) -> Iterator[tuple[nn.Module, Tensor]]:
    """Yield the model and the group weights after every step.

    `options` holds "lr", and for the methods that learn weights their step "weight_step".
    With "floor", every weight stays at or above it, and HiBSA recentres.
    """
    torch.manual_seed(seed)
    model = reference_network().to(data.inputs.device)
    optimizer = recipe.optimizer(model.parameters(), lr=options["lr"])
    sizes = data.groups.bincount()
    floor = options.get("floor", 0.0)
    weigh: Any
    if method == "HiBSA":
        weigh = RobustLoss(len(sizes), floor=len(sizes) * floor)
        optimizer = HiBSA(
            optimizer, weigh, rho=options["weight_step"], recenter=0.01 if floor else 0.0
        )
    elif method == "HiBSA auto":
        weigh = RobustLoss(len(sizes), floor=len(sizes) * floor)
        optimizer = HiBSA(optimizer, weigh, rho="auto")
    elif method in ("multitask", "pooled"):
        weigh = FixedWeights(sizes if method == "pooled" else torch.ones(len(sizes)))
    elif method == "multi-step GDA":
        weigh = MultiStepGDA(len(sizes), options["weight_step"])
    else:
        weigh = GroupDRO(len(sizes), options["weight_step"], floor)
    weigh.to(data.inputs.device)
    sampler = BalancedSampler(data.groups, recipe.per_group, seed) if recipe.per_group else None
    judge = None
    if recipe.held_out is not None and recipe.per_group:
        judge = BalancedSampler(recipe.held_out.groups, recipe.per_group, seed)
    # Only the network's rate decays: the baselines keep their weight step too.
    rates = options["lr"] * (1 + torch.linspace(0, torch.pi, recipe.steps + 1).cos()) / 2
    for step in range(recipe.steps):
        if recipe.cosine:
            optimizer.param_groups[0]["lr"] = rates[step].item()
        batch = data if sampler is None else data[sampler.draw()]
        optimizer.zero_grad()
        losses = batch.losses(model)
        if recipe.held_out is None or judge is None:
            weigh(losses).backward()
        else:
            errors = 1 - recipe.held_out[judge.draw()].accuracies(model).float()
            weigh(losses, scores=errors).backward()
        optimizer.step()
        yield model, weigh.weights


def trained(
    method: str, options: dict[str, float], recipe: Recipe, data: Grouped, seed: int
) -> nn.Module:
    *_, (model, _) = train(method, options, recipe, data, seed)
    return model
