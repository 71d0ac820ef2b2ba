"""Reading which samples belong to which group."""

from array import array
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..losses.inputs.grouping import IGNORED

Members = dict[Hashable, Tensor]

# A group is tiny if it has fewer samples than this, and an equal share of the data's size would
# repeat each more often than that. On Adult, 93 repeats of 28 samples are learned by heart, and 13
# of 197 are not.
FEW_SAMPLES, MANY_REPEATS = 100, 50


def members_of(groups: Any) -> Members:
    """Return the indices of each group's samples, with the groups in order of first appearance."""
    column = list(_column(groups))
    if not set(map(type, column)) <= {int, str, type(None)}:
        column = list(map(label_of, column))
    codes = {group: code for code, group in enumerate(dict.fromkeys(column))}
    if not codes.keys() - {None, IGNORED}:
        raise ValueError("groups has no sample to draw")
    coded = torch.frombuffer(array("i", map(codes.__getitem__, column)), dtype=torch.int32)
    indices = coded.argsort(stable=True).split(coded.bincount().tolist())
    return {group: indices[code] for group, code in codes.items() if group not in (None, IGNORED)}


def tiny_groups(members: Members) -> list[Hashable]:
    share = sum(map(len, members.values())) / len(members)
    least = min(FEW_SAMPLES, share / MANY_REPEATS)
    return [group for group, indices in members.items() if len(indices) < least]


def _column(groups: Any) -> Any:
    if isinstance(groups, str | bytes | Mapping | set | frozenset):
        kind = type(groups).__name__
        raise TypeError(f"groups must list each sample's group in order, got a {kind}")
    if hasattr(groups, "tolist"):
        return groups.tolist()
    # Iterating over a table gives its columns, or their names.
    return groups.__array__().tolist() if hasattr(groups, "__array__") else groups


def label_of(item: Any) -> Any:
    if hasattr(item, "tolist"):
        item = item.tolist()
    if isinstance(item, list) and len(item) == 1:
        return label_of(item[0])
    is_missing = type(item).__name__ in ("NAType", "NaTType")
    if is_missing or isinstance(item, float) or not isinstance(item, Hashable):
        raise TypeError(
            f"groups needs one integer id or name for each sample, got {item!r}; "
            f"{IGNORED} or None marks a sample that has none"
        )
    return int(item) if isinstance(item, Integral) else item
