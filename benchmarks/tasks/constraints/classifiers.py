"""Classifiers under a bound: a false-alarm rate, fairness, a class's loss, and each sample's."""

from functools import cache
from pathlib import Path

import torch
from common.group_training import Grouped
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus

from hibsa_torch.mnist import reference_network
from hibsa_torch.mnist.domains import BalancedSampler
from tasks import fashion, group_tasks

from .task import Late, Method, Score, Setting, adam, network

GAP_BOUND = 0.05
SHIRT, SHIRT_BOUND = 6, 0.35


def false_alarms(method: Method, setting: Setting) -> Score:
    """The fewest misses at 5% of false alarms, which are counted, with a sigmoid as the proxy."""
    bound, steps = 0.05, setting.steps(2000)
    quiet = torch.randn(20_000, 8)
    loud = torch.randn(20_000, 8) * torch.linspace(0.6, 1.8, 8) + 0.85
    net = network(8, 24, 1, activation=nn.ReLU)
    step = method(adam(net.parameters(), 3e-3), 1)

    def measure() -> tuple[Tensor, Tensor]:
        return (net(loud) <= 0).float().mean(), (net(quiet) > 0).float().mean() / bound - 1

    late = Late(steps)
    for done in range(steps):
        rows = torch.randint(len(quiet), (64,))
        negative, positive = net(torch.cat([quiet[rows], loud[rows]])).chunk(2)
        counted = (negative > 0).float().mean() - bound
        step(softplus(-positive).mean(), negative.sigmoid().mean() - bound, measured=counted)
        late.look(done, measure)
    return late.score()


def loss_and_gaps(model: nn.Module, data: Grouped) -> tuple[Tensor, Tensor]:
    """Return the loss, and by how much the mean scores of the sexes differ, in both directions."""
    logits = model(data.inputs)
    gap = data.means(logits.softmax(1)[:, 1]).diff()
    return cross_entropy(logits, data.labels), torch.cat([gap, -gap])


def adult(method: Method, setting: Setting) -> Score:
    task, steps = _adult(setting.adult), setting.steps(group_tasks.STEPS)
    model = task.network()
    step = method(torch.optim.AdamW(model.parameters(), group_tasks.LR, fused=True), 2)

    def measure() -> tuple[Tensor, Tensor]:
        loss, gaps = loss_and_gaps(model, task.train)
        return loss, gaps / GAP_BOUND - 1

    late = Late(steps)
    for done in range(steps):
        rows = torch.randint(len(task.train.labels), (group_tasks.BATCH,))
        loss, gaps = loss_and_gaps(model, task.train[rows])
        step(loss, gaps - GAP_BOUND)
        late.look(done, measure)
    return late.score()


def shirts(method: Method, setting: Setting) -> Score:
    """The rate decays to zero, so the last model alone is scored."""
    train, steps = _fashion(setting.fashion), setting.steps(4000)
    model = reference_network()
    primal = fashion.ADAMW(model.parameters(), lr=fashion.LR)
    step, decay = method(primal, 1), torch.optim.lr_scheduler.CosineAnnealingLR(primal, steps)
    sampler = BalancedSampler(train.groups, 16, torch.initial_seed())
    for _ in range(steps):
        losses = train[sampler.draw()].losses(model)
        step(losses.mean(), losses[SHIRT] - SHIRT_BOUND)
        decay.step()
    with torch.no_grad():
        losses = train.losses(model)
    return Score(losses.mean().item(), (losses[SHIRT] / SHIRT_BOUND - 1).relu().item())


def least_norm(method: Method, setting: Setting) -> Score:
    """The smallest weights that bound each digit's loss. The share 5% above it is violated."""
    size, bound, epochs = 512, 0.5, setting.steps(200)
    pixels, labels = (torch.tensor(part[:size]) for part in load_digits(return_X_y=True))
    inputs, model = (pixels - pixels.mean(0)).float() / 16, nn.Linear(64, 10)
    primal = adam(model.parameters(), 0.02)
    step = method(primal, size, indexed=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(primal, epochs)

    def terms(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        losses = cross_entropy(model(inputs[rows]), labels[rows], reduction="none")
        return model.weight.square().mean(), losses - bound

    for _ in range(epochs):
        for rows in torch.randperm(size).chunk(8):
            step(*terms(rows), index=rows)
        decay.step()
    norm, excess = terms(slice(None))
    return Score(norm.item(), (excess > 0.05 * bound).float().mean().item())


@cache
def _adult(folder: Path) -> group_tasks.Task:
    return group_tasks.adult_task(folder, lambda people: people.sex)


@cache
def _fashion(folder: Path) -> Grouped:
    return fashion.splits(folder)[0]
