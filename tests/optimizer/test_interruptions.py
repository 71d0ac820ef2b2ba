"""Whatever happens between two steps, a run goes on with the bits of an undisturbed one."""

import copy
import itertools
import pickle
import random

import pytest
import torch
from torch import optim

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach
from tests.helpers import assert_near, batches, leaf, sample_losses, small_model, through_disk

STEPS = 26
Y_SIDES = {
    "groups": lambda: RobustLoss(["a", "b", "c"], floor=0.2),
    "start sizes": lambda: RobustLoss(3, scale="start"),
    "constraints": lambda: ConstrainedLoss(["top"]),
    "tensor": lambda: leaf([0.0], torch.float32),
}


class Run:
    def __init__(self, *kind):
        self.kind = self.x_side, y_side, self.rho, self.form = kind
        self.model, self.y = small_model(), Y_SIDES[y_side]()
        self.opt = optim.AdamW(self.model.parameters(), 0.01)
        if y_side == "tensor":
            self.opt = HiBSA(self.opt, [self.y], gamma=self.rho)
        elif self.x_side == "wrapped":
            self.opt = HiBSA(self.opt, self.y, rho=self.rho)
        self.attach()

    def attach(self):
        if self.x_side == "attached":
            attach(self.opt, self.y, self.rho)
        return self

    def loss(self, batch):
        losses = sample_losses(self.model, batch)
        if isinstance(self.y, RobustLoss):
            return self.y(losses, batch[2])
        mean, excess = losses.mean(), losses[:3].mean() - 0.2
        return mean + self.y.sum() * excess if torch.is_tensor(self.y) else self.y(mean, [excess])

    def step(self, batch):
        self.model.zero_grad()
        if self.form == "closure":
            self.opt.step(lambda: self.loss(batch).backward())
        else:
            self.loss(batch).backward()
            self.opt.step()

    def values(self):
        y = self.y if torch.is_tensor(self.y) else self.y.weights
        return torch.cat([part.flatten() for part in (*self.model.parameters(), y)]).detach()


def dropped(run, batch):
    run.loss(batch).backward()
    return run


def attacked(run, batch):
    inputs = batch[0].clone().requires_grad_()
    torch.autograd.grad(run.loss((inputs, *batch[1:])), inputs)
    return run


def evaluated_with_gradients(run, batch):
    if not torch.is_tensor(run.y):
        run.y.eval()
        run.loss(batch)
        run.y.train()
    return run


def resumed(run, _):
    other = Run(*run.kind)
    other.model.load_state_dict(run.model.state_dict())
    other.opt.load_state_dict(through_disk(run.opt.state_dict()))
    if torch.is_tensor(run.y):
        other.y.detach().copy_(run.y)
    return other


def pickled(run, _):
    return pickle.loads(pickle.dumps(run)).attach()


def copied(run, _):
    return copy.deepcopy(run).attach()


INTERRUPTIONS = (dropped, attacked, evaluated_with_gradients, resumed, pickled, copied)
KINDS = itertools.product(("wrapped", "attached"), Y_SIDES, ("auto", 0.05), ("plain", "closure"))


@pytest.mark.parametrize("kind", [k for k in KINDS if k[:2] != ("attached", "tensor")], ids=str)
def test_interruptions_leave_no_trace(kind):
    data, clean = batches(STEPS), Run(*kind)
    for batch in data:
        clean.step(batch)
    for interruption in INTERRUPTIONS:
        run, times = Run(*kind), random.Random(str(kind)).sample(range(STEPS), 4)
        for step, batch in enumerate(data):
            if step in times:
                run = interruption(run, (9 * batch[0], *batch[1:]))
            run.step(batch)
        assert_near(run.values(), clean.values(), 0)
