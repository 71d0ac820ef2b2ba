"""The stationarity gap (16) of an optimizer's problem."""

import torch
from torch import Tensor

from .._ranks import Ranks, gathered
from .._tensors import squared_norms, widen
from ..updates import residuals
from .gradients import Closure, average_max_gradients, evaluate
from .groups import Group


@torch.no_grad()
def stationarity_gap(
    closure: Closure, groups: list[Group], ranks: Ranks, lr: float, rho: float
) -> Tensor:
    params = [param for group in groups for param in group["params"]]
    ledgers = [group["loss"]._ledger for group in groups if "loss" in group]
    gradients = [param.grad for param in params]
    pending = [(ledger.unread(), ledger.plan) for ledger in ledgers]
    try:
        evaluate(closure, groups, groups, ranks)
        average_max_gradients(groups, ranks)
        parts = [part for group in groups for part in _group_residuals(group, lr, rho)]
        return squared_norms(parts).sqrt()
    finally:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        for ledger, (entry, plan) in zip(ledgers, pending, strict=True):
            ledger.reset(entry, plan)


def _group_residuals(group: Group, lr: float, rho: float) -> list[Tensor]:
    if "loss" in group:
        loss = group["loss"]
        reading = loss._pending()
        if reading is None:
            raise ValueError(f"the closure did not use the {type(loss).__name__} in training mode")
        return residuals(reading.state[:1], [-reading.values], rho, loss.prox)
    params = [param for param in group["params"] if param.requires_grad]
    if not params:
        return []
    points = [widen(gathered(param)) for param in params]
    gradients = [
        torch.zeros_like(point) if param.grad is None else widen(gathered(param.grad).to_dense())
        for param, point in zip(params, points, strict=True)
    ]
    if group["maximize"]:
        return residuals(points, [-gradient for gradient in gradients], rho, group["prox"])
    return residuals(points, gradients, lr, group["prox"])
