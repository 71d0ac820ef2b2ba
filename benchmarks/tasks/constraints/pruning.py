"""Hard-concrete gates on inputs and hidden units, with a target for their expected density."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from .task import Late, Method, Score, Setting, adam, network

INPUTS, HIDDEN, DENSITY = 64, 32, 0.5
TEMPERATURE, STRETCH = 2 / 3, 0.1


def gates(method: Method, setting: Setting, equal: bool = False) -> Score:
    """Adam moves a gate by its lr a step, so the density answers over a thousand steps."""
    steps, inputs = setting.steps(3000), torch.randn(4000, INPUTS)
    with torch.no_grad():
        labels = network(16, 12, 5)(3 * inputs[:, :16]).argmax(1)
    first, second = nn.Linear(INPUTS, HIDDEN), nn.Linear(HIDDEN, 5)
    logits = torch.ones(INPUTS + HIDDEN, requires_grad=True)
    step = method(adam([*first.parameters(), *second.parameters(), logits], 3e-3), 1, equal=equal)

    def terms(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        soft = ((torch.rand(len(x), len(logits)).logit(1e-6) + logits) / TEMPERATURE).sigmoid()
        mask = (soft * (1 + 2 * STRETCH) - STRETCH).clamp(0, 1)
        hidden = first(x * mask[:, :INPUTS]).relu() * mask[:, INPUTS:]
        density = (logits + TEMPERATURE * math.log(1 + 1 / STRETCH)).sigmoid().mean()
        return cross_entropy(second(hidden), y), density / DENSITY - 1

    late = Late(steps, equal)
    for done in range(steps):
        rows = torch.randint(len(inputs), (32,))
        loss, excess = terms(inputs[rows], labels[rows])
        step(loss, DENSITY * excess)
        late.look(done, lambda: terms(inputs, labels))
    return late.score()
