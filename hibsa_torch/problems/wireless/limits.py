"""Limits on power other than each user's own budget, as rows with  rows . powers <= 1."""

from typing import Any

import torch
from torch import Tensor

from ..inputs import as_array, expanded, require


def budget_rows(direct: Tensor, total: Any, groups: Any, group_budgets: Any) -> Tensor:
    """Return rows[limit, k] for a total budget and for budgets of groups of transmitters."""
    *batch, users, _ = direct.shape
    rows = [direct.new_zeros(*batch, 0, users)]
    if total is not None:
        budget = expanded("total_budget", total, tuple(batch), direct)
        rows.append((1 / budget)[..., None, None].expand(*batch, 1, users))
    if (groups is None) != (group_budgets is None):
        raise ValueError("groups and group_budgets go together; pass both")
    if groups is not None:
        members = _members(groups, users).to(direct)
        budgets = expanded("group_budgets", group_budgets, (*batch, len(members)), direct)
        rows.append(members / budgets[..., None])
    return torch.cat(rows, -2)


def received_rows(direct: Tensor, gains: Any, limits: Any) -> Tensor:
    """Return rows[receiver, k, n] for limits on the power that other receivers pick up."""
    *batch, users, channels = direct.shape
    if (gains is None) != (limits is None):
        raise ValueError("protected_gains and protected_limits go together; pass both")
    if gains is None:
        return direct.new_zeros(*batch, 0, users, channels)
    gains = as_array("protected_gains", gains).to(direct)
    require("protected_gains", gains, gains >= 0, "non-negative (linear, not dB)")
    given = tuple(gains.shape)
    if channels == 1 and gains.ndim < len(batch) + 3:
        gains = gains.reshape(*given, *[1] * (len(batch) + 3 - gains.ndim))
    if gains.ndim != len(batch) + 3 or (*gains.shape[:-2], gains.shape[-1]) != direct.shape:
        wanted = ", ".join(map(str, (*batch, users, "receivers", channels)))
        raise ValueError(
            f"protected_gains must have shape ({wanted}), with the transmitter first; got {given}"
        )
    limits = expanded("protected_limits", limits, (*batch, gains.shape[-2]), direct)
    return gains.movedim(-2, -3) / limits[..., None, None]


def _members(groups: Any, users: int) -> Tensor:
    """Return members[group, k], from a list of each group's transmitters."""
    members = torch.zeros(len(groups), users, device="cpu")
    for row, group in zip(members, groups, strict=True):
        if not hasattr(group, "__len__") or getattr(group, "ndim", 1) == 0:
            raise ValueError(
                f"groups must list each group's transmitters, as in [[0, 1], [2]]; got {groups!r}"
            )
        numbers = as_array("groups", group).flatten()
        fits = (numbers >= 0) & (numbers < users) & (numbers == numbers.round())
        require("groups", numbers, fits, f"transmitters' numbers from 0 to {users - 1}")
        if len(numbers.unique()) < len(numbers):
            raise ValueError(f"groups must list each transmitter's number once, got {group!r}")
        row[numbers.long().cpu()] = 1
    return members
