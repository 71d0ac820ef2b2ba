"""Adversarial training of a small network on MNIST, and an attack that shares no code with ours."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import prox, worst_perturbation
from hibsa_torch.mnist import Split

RADII = {"max norm": 0.1, "Euclidean norm": 1.5}
STEPS, BATCH, PASSES, STEP_SHARES = 600, 64, 5, (0.25, 0.5, 1.0)


def _stepped(delta: Tensor, gradient: Tensor, images: Tensor, norm: str, length: float) -> Tensor:
    radius = RADII[norm]
    if norm == "max norm":
        delta = (delta + length * gradient.sign()).clamp(-radius, radius)
    else:
        delta = (delta + length * gradient / (gradient.norm(dim=1, keepdim=True) + 1e-20)).renorm(
            2, 0, radius
        )
    return (images + delta).clamp(0, 1) - images


def trained(data: Split, norm: str, steps: int, share: float | None, seed: int) -> nn.Module:
    """`share` is PGD's step in radii, or None for `worst_perturbation`."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    opt, radius = torch.optim.Adam(model.parameters(), 3e-3, fused=True), RADII[norm]
    within = prox.Box(-radius, radius) if norm == "max norm" else prox.Ball(radius)
    for step, rows in enumerate(torch.randint(len(data), (steps, BATCH))):
        images, labels = data[rows].inputs().flatten(1), data[rows].labels.long()

        def losses_of(delta: Tensor, images: Tensor = images, labels: Tensor = labels) -> Tensor:
            return cross_entropy(model(images + delta), labels, reduction="none")

        if share is None:
            delta = worst_perturbation(losses_of, images, within, PASSES, bounds=(0, 1))
        else:
            delta = torch.zeros_like(images)
            for _ in range(PASSES):
                (gradient,) = torch.autograd.grad(losses_of(delta.requires_grad_()).sum(), delta)
                delta = _stepped(delta.detach(), gradient, images, norm, share * radius)
        opt.param_groups[0]["lr"] = 3e-3 * min(1, 2 - 2 * step / steps)
        opt.zero_grad()
        losses_of(delta).mean().backward()
        opt.step()
    return model


def robust_accuracy(model: nn.Module, data: Split, norm: str, steps: int) -> float:
    """An image must withstand every iterate of PGD on the cross-entropy, and on the margin."""
    images, labels = data.inputs().flatten(1), data.labels.long()
    holds = torch.ones_like(labels, dtype=torch.bool)
    for on_margin in (False, True):
        delta = _stepped(0 * images, torch.randn_like(images), images, norm, RADII[norm] / 2)
        for step in range(steps):
            logits = model(images + delta.requires_grad_())
            holds &= logits.argmax(1) == labels
            rivals = logits.scatter(1, labels[:, None], -torch.inf).amax(1)
            margin = rivals - logits.gather(1, labels[:, None])[:, 0]
            loss = margin.sum() if on_margin else cross_entropy(logits, labels, reduction="sum")
            length = RADII[norm] * (1.02 - step / steps) / 2
            delta = _stepped(
                delta.detach(), torch.autograd.grad(loss, delta)[0], images, norm, length
            )
    return 100 * holds.float().mean().item()
