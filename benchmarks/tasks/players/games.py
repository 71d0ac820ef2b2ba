"""A noisy bilinear game and a domain-adversarial network. Each method gets the same gradients."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as logistic_loss

from hibsa_torch import HiBSA

STEPS = 1000
_RATES = [(0.001,), (0.003,), (0.01,), (0.03,)]
# Each has four settings. Ours are of the rate and gamma, with recenter=0.02.
SETTINGS: dict[str, list[tuple[float, ...]]] = {
    "descent-ascent with Adam": [*_RATES],
    "optimistic Adam": [*_RATES],
    "extragradient with Adam": [*_RATES],
    "HiBSA(Adam, Adam) with a pull": [(0.003, 0.1), (0.003, 1.0), (0.03, 0.1), (0.03, 1.0)],
}


def play(
    method: str, setting: Any, steps: int, x: list[Any], y: list[Any], f: Callable[[], Tensor]
) -> None:
    """Take this many gradients of f."""
    pull = {"gamma": setting[1], "recenter": 0.02} if setting[1:] else {}
    adams = [torch.optim.Adam(side, setting[0], (0.5, 0.999), fused=True) for side in (x, y)]
    opt, params = HiBSA(adams[0], adams[1], **pull), x + y
    start = moves = [torch.zeros_like(param) for param in params]
    for step in range(steps):
        before = [param.detach().clone() for param in params]
        opt.zero_grad()
        f().backward()
        opt.step()
        with torch.no_grad():
            last, moves = moves, [p - b for p, b in zip(params, before, strict=True)]
            start = start if step % 2 else before
            for param, move, earlier, origin in zip(params, moves, last, start, strict=True):
                if "optimistic" in method:
                    param += move - earlier
                elif "extragradient" in method and step % 2:
                    param.copy_(origin + move)


def bilinear(method: str, steps: int, setting: Any, seed: int) -> float:
    """Return the distance from the saddle point, which is not at zero, over that of the start."""
    torch.manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(10, 10)).Q * torch.linspace(0.5, 1.5, 10)
    best, x, y = torch.randn(2, 10), *(torch.zeros(10, requires_grad=True) for _ in range(2))

    def f() -> Tensor:
        return (x - best[0]) @ turn @ (y - best[1]) + 0.1 * (
            torch.randn(10) @ x + torch.randn(10) @ y
        )

    play(method, setting, 2 * steps, [x], [y], f)
    return ((torch.stack([x, y]) - best).norm() / best.norm()).item()


def _moons(size: int, degrees: float) -> tuple[Tensor, Tensor]:
    labels, angles = torch.rand(size).round(), math.pi * torch.rand(size)
    points = (2 * labels - 1) * torch.complex(angles.cos() - 0.5, angles.sin() - 0.25)
    points = points * complex(math.cos(math.radians(degrees)), math.sin(math.radians(degrees)))
    return torch.view_as_real(points) + 0.08 * torch.randn(size, 2), labels


def adaptation(method: str, steps: int, setting: Any, seed: int) -> float:
    """Two moons, labelled as they are and unlabelled after a turn of 35 degrees (Ganin et al.)."""
    torch.manual_seed(seed)
    body, head = nn.Sequential(nn.Linear(2, 24), nn.Tanh()), nn.Linear(24, 1)
    critic = nn.Sequential(nn.Linear(24, 16), nn.ReLU(), nn.Linear(16, 1))
    (source, labels), target = _moons(2000, 0), _moons(2000, 35)[0]
    domains = torch.arange(128).ge(64).float()

    def f() -> Tensor:
        rows = torch.randint(2000, (64,))
        features = body(torch.cat([source[rows], target[rows]]))
        task = logistic_loss(head(features[:64])[:, 0], labels[rows])
        return task - logistic_loss(critic(features)[:, 0], domains)

    play(
        method, setting, steps, [*body.parameters(), *head.parameters()], [*critic.parameters()], f
    )
    points, truth = _moons(4000, 35)
    return 100 * ((head(body(points))[:, 0] > 0) != truth).float().mean().item()
