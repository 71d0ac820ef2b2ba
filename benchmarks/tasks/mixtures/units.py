"""Six regression heads on one small trunk, whose losses' units span 1e4."""

import torch
from baselines.group_weights import GroupDRO
from torch import Tensor, nn

from hibsa_torch import HiBSA, RobustLoss

TASKS, INPUTS, BATCH, STEPS, LR, NOISE = 6, 8, 64, 1500, 1e-2, 0.3
UNITS = torch.logspace(-1, 1, TASKS)[[2, 5, 0, 3, 1, 4]]  # of the targets


def _teacher() -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    first = torch.randn(INPUTS, 12, generator=generator) / INPUTS**0.5
    return 1.5 * first, torch.randn(12, TASKS, generator=generator)


def _clean(inputs: Tensor) -> Tensor:
    first, second = _teacher()
    return (inputs @ first).tanh() @ second


def worst_excess(method: str, steps: int, seed: int, judge: int, rate: float) -> float:
    """Return the worst head's error above the noise, in percent of its target's variance.

    `judge` seeds the inputs that it is scored on.
    """
    held_out = torch.randn(4000, INPUTS, generator=torch.Generator().manual_seed(judge))
    spread = _clean(held_out).std(0)
    variances = UNITS**2 * (1 + NOISE**2)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(INPUTS, 8), nn.Tanh(), nn.Linear(8, TASKS))
    opt: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), LR, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(1, 2 - 2 * step / steps))
    weigh: nn.Module = GroupDRO(TASKS, rate, 0.5 / TASKS)
    if "ours" in method:
        weigh = RobustLoss(TASKS, floor=0.5, scale="start" if "start" in method else 1)
        opt = HiBSA(opt, weigh, rho="auto")
    inputs = torch.randn(steps, BATCH, INPUTS)
    targets = UNITS * (_clean(inputs) / spread + NOISE * torch.randn(steps, BATCH, TASKS))
    for batch, target in zip(inputs, targets, strict=True):
        opt.zero_grad()
        losses = (model(batch) - target).square().mean(0)
        weigh(losses / variances if "by hand" in method else losses).backward()
        opt.step()
        schedule.step()
    with torch.no_grad():
        errors = (model(held_out) - UNITS * _clean(held_out) / spread).square().mean(0)
    return 100 * (errors / variances).max().item()
