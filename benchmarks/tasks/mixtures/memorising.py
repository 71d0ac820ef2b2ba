"""Two tasks on which a model learns its small groups by heart, and the remedies for that."""

from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path

import torch
from baselines.group_weights import GroupDRO
from common.group_training import Grouped
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy, interpolate

from hibsa_torch import GroupBalancedSampler, HiBSA, RobustLoss, refit_head
from hibsa_torch.mnist import load_mnist
from tasks import fashion
from tasks.group_tasks import Task

# Training, validation and test sizes of the groups, by label and then by background or colour.
WATERBIRDS = ((3498, 184, 56, 1057), (467, 466, 133, 133), (600, 600, 600, 600))
CELEBA = ((4400, 4100, 1400, 85), (2134, 2069, 718, 46), (1000, 1000, 1000, 1000))
STEPS, BATCH, WIDE, DFR_REFITS = 1000, 128, 512, 10
SANDAL, SNEAKER = 5, 7


def _task(
    sizes: tuple[tuple[int, ...], ...],
    pools: list[Tensor],
    inputs_of: Callable[[Tensor, int], Tensor],
) -> Task:
    """Each label's pool of images is dealt out to the splits and groups."""
    splits = []
    for counts in sizes:
        inputs = []
        for group, count in enumerate(counts):
            images, pools[group // 2] = pools[group // 2][:count], pools[group // 2][count:]
            inputs.append(inputs_of(images, group % 2))
        groups = torch.arange(4).repeat_interleave(torch.tensor([len(part) for part in inputs]))
        splits.append(Grouped(torch.cat(inputs), groups // 2, groups))
    return Task(*splits)


@torch.no_grad()
def textures(folder: Path = fashion.DEBIAN_FOLDER) -> Task:
    """Sandals and sneakers on stripes or blotches, as features of a frozen ResNet-18."""
    import timm

    torch.manual_seed(0)
    data, network = (
        load_mnist(folder).train,
        timm.create_model("hf_hub:timm/resnet18.a1_in1k", True, num_classes=0).eval(),
    )

    def features(images: Tensor, striped: int) -> Tensor:
        images = interpolate(images.view(-1, 1, 28, 28), 64, mode="bilinear")
        texture = torch.rand(len(images), 3, 16, 1 if striped else 16)
        pictures = torch.where(
            images > 0.1, images, interpolate(texture, (64, 64), mode="bilinear")
        )
        return torch.cat([network((part - 0.45) / 0.225) for part in pictures.split(128)])

    return _task(WATERBIRDS, [data.inputs()[data.labels == k] for k in (SANDAL, SNEAKER)], features)


def colours(folder: Path | None, shrink: int = 1) -> Task:
    """Is the digit at least 5? Nearly all such digits in training are red."""
    data = load_mnist(folder).train

    def coloured(images: Tensor, green: int) -> Tensor:
        small = avg_pool2d(images.view(-1, 1, 28, 28), 2).flatten(1)
        return torch.cat([small * (1 - green), small * green], 1)

    sizes = tuple(tuple(-(-count // shrink) for count in counts) for counts in CELEBA)
    pools = [data.inputs()[(data.labels >= 5) == high] for high in (False, True)]
    return _task(sizes, pools, coloured)


def redrawn(task: Task, seed: int) -> Task:
    """Deal the held-out samples out afresh, since a refit hangs on a few dozen of them."""
    both = Grouped(
        *(
            torch.cat([a, b])
            for a, b in zip(astuple(task.validation), astuple(task.test), strict=True)
        )
    )
    order = torch.randperm(len(both.groups), generator=torch.Generator().manual_seed(seed))
    members = [order[both.groups[order] == group] for group in range(4)]
    pairs = list(zip(members, task.validation.groups.bincount(), strict=True))
    return Task(
        task.train,
        both[torch.cat([m[:n] for m, n in pairs])],
        both[torch.cat([m[n:] for m, n in pairs])],
    )


def trained(
    task: Task, wide: bool, method: str, steps: int, seed: int, rate: float
) -> nn.Sequential:
    """`rate` is GroupDRO's size adjustment. Only the pooled loss has shuffled batches."""
    torch.manual_seed(seed)
    data, inputs = task.train, task.train.inputs.shape[1]
    body = [nn.Linear(inputs, WIDE), nn.ReLU()] if wide else []
    model = nn.Sequential(*body, nn.Linear(WIDE if wide else inputs, 2))
    opt: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), 3e-3, fused=True)
    weigh: nn.Module = GroupDRO(4, 0.01 * (method == "GroupDRO, size-adjusted"))
    if method == "RobustLoss":
        opt = HiBSA(opt, weigh := RobustLoss(4, floor=0.5), rho="auto")
    groups = data.groups * (method != "pooled")
    for rows in GroupBalancedSampler(groups, BATCH, batches=steps, spare_tiny=False, seed=seed):
        batch = data[torch.tensor(rows)]
        opt.zero_grad()
        if method == "pooled":
            cross_entropy(model(batch.inputs), batch.labels).backward()
        else:
            weigh(batch.losses(model) + rate / data.groups.bincount().sqrt()).backward()
        opt.step()
    return model


def dfr(head: nn.Linear, data: Grouped) -> None:
    """Kirichenko et al., 2023: the mean of L1-penalised logistic fits on balanced subsets.

    Half of the data choose the penalty.
    """
    from sklearn.linear_model import LogisticRegression

    mean, spread = data.inputs.mean(0), data.inputs.std(0).clamp(min=1e-6)

    def fit(part: Grouped, strength: float, refits: int) -> None:
        members = [(part.groups == group).nonzero()[:, 0] for group in range(4)]
        head.weight.zero_(), head.bias.zero_()
        for _ in range(refits):
            some = part[
                torch.cat([m[torch.randperm(len(m))[: min(map(len, members))]] for m in members])
            ]
            found = LogisticRegression(l1_ratio=1, C=strength, solver="liblinear", random_state=0)
            found.fit(((some.inputs - mean) / spread).numpy(), some.labels.numpy())
            weight = torch.tensor(found.coef_[0]).float() / spread
            head.weight[1] += weight / refits
            head.bias[1] += (found.intercept_[0] - weight @ mean) / refits

    order = data.groups.add(torch.rand(len(data.groups)) / 2).argsort()

    def score(strength: float) -> float:
        fit(data[order[::2]], strength, 3)
        return data[order[1::2]].accuracies(head).min().item()

    fit(data, max((3.0, 1.0, 0.7, 0.3, 0.1, 0.07, 0.03, 0.01), key=score), DFR_REFITS)


@torch.no_grad()
def refitted(model: nn.Sequential, method: str, data: Grouped) -> nn.Sequential:
    features = Grouped(model[:-1](data.inputs), data.labels, data.groups)
    head = nn.Linear(features.inputs.shape[1], 2)
    if method == "DFR":
        dfr(head, features)
    else:
        refit_head(head, features.inputs, data.labels, data.groups)
    return nn.Sequential(*model[:-1], head)
