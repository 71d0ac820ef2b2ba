"""The runs whose checkpoints are kept in tests/checkpoints. Never change what they do.

`python -m tests.format_runs` writes the files for a new format version.
"""

import itertools

import torch

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox, schedules
from hibsa_torch.cli import main
from hibsa_torch.mnist.training import FORMAT_VERSION as MNIST_VERSION
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "checkpoints"
MNIST_FLAGS = ["mnist", "--sample", "--quiet", "--resume", "--checkpoint"]
AUTO_STEPS = 310


class Run:
    """One optimizer with every kind of max group, and a min side that is plain or wrapped."""

    def __init__(self, wrapped):
        self.x = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64, requires_grad=True)
        self.y = torch.tensor([0.5, 0.25], dtype=torch.bfloat16, requires_grad=True)
        self.robust, self.lagrangian = RobustLoss(3), ConstrainedLoss(1, 1)
        self.opt = HiBSA(
            torch.optim.AdamW([self.x], lr=0.05) if wrapped else [("x", self.x)],
            [self.robust, self.lagrangian, {"params": [self.y], "gamma": lambda r: 1 / r}],
            rho=0.1,
            beta=schedules.PowerLaw(0.5, 0.5),
            recenter=0.1,
            min_prox=prox.Box(-3, 3),
        )

    def go(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            x, groups = self.x, torch.tensor([0, 1, 2 if self.opt.iteration < 3 else 1])
            loss = self.robust(x**2, groups) + (self.y * x[:2]).sum()
            self.lagrangian(loss, x[0] - 0.5, x[2]).backward()
            self.opt.step()
        return torch.cat([self.x, self.y, self.robust.weights, self.lagrangian.weights]).detach()


class AutoRun:
    """Both losses under rho="auto", on noisy batches that seldom hold the last group."""

    def __init__(self):
        self.x = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64, requires_grad=True)
        self.robust, self.lagrangian = RobustLoss(3, floor=0.5), ConstrainedLoss(["top"], 1)
        self.opt = HiBSA([self.x], [self.robust, self.lagrangian], lr=0.02, rho="auto")

    def go(self, steps):
        for _ in range(steps):
            x, r = self.x, self.opt.iteration
            groups = torch.tensor([0, 0, 1, 1 if r % 5 else 2])
            noise = 0.3 * (r * torch.tensor([1.1, 2.3, 3.7, 5.3], dtype=torch.float64)).sin()
            self.opt.zero_grad()
            loss = self.robust((x[groups] - 1 + noise).square() + x.sum().square(), groups)
            self.lagrangian(loss, x[0] + 0.5 + noise[0], x[2] - 0.25).backward()
            self.opt.step()
        return torch.cat([self.x, self.robust.weights, self.lagrangian.weights]).detach()


def bounded_run():
    """A model with its optimizer, for distributed checkpoints. The multiplier nears 4."""
    model, lagrangian = torch.nn.ParameterList([torch.zeros(1)]), ConstrainedLoss(1)
    opt = HiBSA(torch.optim.SGD(model.parameters(), 0.05, momentum=0.5), lagrangian, rho="auto")

    def go(steps):
        for _ in range(steps):
            opt.step(lambda: lagrangian((model[0] - 3).square().sum(), model[0] - 1))
        opt.zero_grad()
        return torch.cat([model[0], lagrangian.weights]).detach()

    return model, opt, go


class ScaledRun:
    """Two tasks in their own units under scale="start". The first one's loss collapses."""

    def __init__(self):
        self.x, self.robust = torch.ones(2, requires_grad=True), RobustLoss(2, scale="start")
        self.opt = HiBSA([self.x], self.robust, lr=0.02, rho="auto")

    def go(self, steps):
        for _ in range(steps):
            self.opt.step(lambda: self.robust(self.x**2 + torch.tensor([0.01, 100])))


class SidesRun:
    """One kind of x against one kind of y, with numbers for rho and gamma."""

    MINS = ("tensors", "SGD", "AdamW", "attached")
    MAXES = ("tensors", "Adam", "climbing SGD", "RobustLoss", "ConstrainedLoss")
    FORMS = ("plain", "closure")

    def __init__(self, x_side, y_side, form):
        self.form, self.steps, self.loss = form, 0, None
        starts = torch.tensor([[1.0, -2.0], [0.5, 0.75], [0.5, 0.25]], dtype=torch.float64)
        self.first, self.second, self.y = (start.clone().requires_grad_() for start in starts)
        options = {"gamma": schedules.PowerLaw(0.5, -0.25), "recenter": 0.1}
        if y_side == "RobustLoss":
            y = self.loss = RobustLoss(["a", "b"], floor=0.2)
            options |= {"rho": 0.1, "max_prox": prox.CappedSimplex(0.9)}
        elif y_side == "ConstrainedLoss":
            y = self.loss = ConstrainedLoss({"top": 2})
            options |= {"rho": 0.3}
        else:
            options |= {"max_prox": prox.Box(-0.6, 0.6), "inner_steps": 1 + (form == "closure")}
            y = {
                "tensors": [{"params": [self.y], "rho": 0.2}],
                "Adam": torch.optim.Adam([self.y], 0.05),
                "climbing SGD": torch.optim.SGD([self.y], 0.1, momentum=0.5, maximize=True),
            }[y_side]
        x = [{"params": [self.first]}, {"params": [self.second], "lr": 0.02}]
        if x_side != "tensors":
            x = (torch.optim.SGD if x_side == "SGD" else torch.optim.AdamW)(x, 0.05)
        if x_side == "attached":
            self.opt = x
            attach(x, y, **options)
        else:
            self.opt = HiBSA(x, y, beta=schedules.PowerLaw(0.5, 0.5), **options)

    @classmethod
    def kinds(cls):
        every = itertools.product(cls.MINS, cls.MAXES, cls.FORMS)
        return [k for k in every if k[0] != "attached" or ("Loss" in k[1] and k[2] == "plain")]

    def value(self):
        losses = (self.first - self.second).square() + self.second * (1 + self.steps % 3)
        if isinstance(self.loss, RobustLoss):
            return self.loss(losses)
        if self.loss is not None:
            return self.loss(losses.sum(), {"top": self.first + 1})
        return losses.sum() + self.y @ self.first - self.y.square().sum()

    def go(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            if self.form == "closure":
                self.opt.step(self.value)
            else:
                self.value().backward()
                self.opt.step()
            self.steps += 1
        y = self.y if self.loss is None else self.loss.weights
        return torch.cat([self.first, self.second, y]).detach()


def sides_after_five_steps(kind):
    run = SidesRun(*kind)
    run.go(5)
    saved = {"optimizer": run.opt.state_dict(), "five steps later": SidesRun(*kind).go(10)}
    saved["loss"] = None if run.loss is None else run.loss.state_dict()
    return saved | {"pickled": vars(run)}


def save_new(saved, name, optimizer_state):
    """Files that a release has written stay as they are."""
    path = FOLDER / f"{name}-v{optimizer_state['format_version']}.pt"
    if not path.exists():
        torch.save(saved, path)


if __name__ == "__main__":
    run = AutoRun()
    run.go(AUTO_STEPS)
    saved = {"x": run.x.detach(), "optimizer": run.opt.state_dict(), "pickled": vars(run)}
    saved["twice as far"] = AutoRun().go(2 * AUTO_STEPS)
    save_new(saved, "auto", saved["optimizer"])
    run = ScaledRun()
    run.go(40)
    saved = {"x": run.x.detach(), "optimizer": run.opt.state_dict(), "pickled": vars(run)}
    save_new(saved, "scaled", saved["optimizer"])
    saved = {}
    for wrapped in (False, True):
        run = Run(wrapped)
        run.go(5)
        saved[wrapped] = {
            "x": run.x.detach(),
            "y": run.y.detach(),
            "optimizer": run.opt.state_dict(),
        }
        saved[wrapped]["five steps later"] = Run(wrapped).go(10)
    save_new(saved, "optimizer", run.opt.state_dict())
    saved = {kind: sides_after_five_steps(kind) for kind in SidesRun.kinds()}
    save_new(saved, "sides", AutoRun().opt.state_dict())
    if not (checkpoint := FOLDER / f"mnist-v{MNIST_VERSION}.pt").exists():
        main([*MNIST_FLAGS, str(checkpoint), "--steps", "300"])
