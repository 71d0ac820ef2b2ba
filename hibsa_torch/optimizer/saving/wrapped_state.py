"""A wrapped optimizer's own state dict, taken apart into our records and put together again.

What has torch's usual layout goes where torch's tools look for it. The rest rides along in the
optimizer's first group.
"""

import warnings
from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer

from ..groups import Group, Options
from .shared_state import State, is_mark
from .state_format import Record, restored_options

_REST = "optimizer_state"


def split(optimizer: Optimizer, groups: Sequence[Group], marks: State) -> dict[Group, Record]:
    saved = _whole_state(optimizer)
    if not _is_usual(saved, groups):
        records = {g: Record(_rate_of(g), [marks.get(p) for p in g.params]) for g in groups}
        records[groups[0]].options[_REST] = {"whole": saved}
        return records
    entries, records = dict(saved["state"]), {}
    for group, options in zip(groups, saved["param_groups"], strict=True):
        own = [entries.pop(key, None) for key in options["params"]]
        own = [marks.get(p) if e is None else e for p, e in zip(group.params, own, strict=True)]
        records[group] = Record(dict(options), own)
    top = {key: value for key, value in saved.items() if key not in ("state", "param_groups")}
    if entries or top:
        records[groups[0]].options[_REST] = {"state": entries, "top": top}
    return records


def check(optimizer: Optimizer, first: Record) -> None:
    shard = first.options.get(_REST, {}).get("whole", {}).get("shard")
    if shard is not None and tuple(shard) != _shard_of(optimizer):
        raise ValueError(
            f"the state dict holds only the shard of rank {shard[0]} of {shard[1]}, and this is "
            f"rank {_shard_of(optimizer)[0]} of {_shard_of(optimizer)[1]}. Load each rank's own, "
            "or call consolidate_state_dict() before saving"
        )


def load(optimizer: Optimizer, records: dict[Group, Record]) -> None:
    first = next(iter(records.values()))
    rest = first.options.get(_REST, {})
    if "whole" in rest:
        _load_whole(optimizer, rest["whole"], records)
        return
    state = {**first.loose, **rest.get("state", {})}
    groups: list[Options] = []
    for group, record in records.items():
        start = sum(len(options["params"]) for options in groups)
        indices = list(range(start, start + len(record.entries)))
        pairs = zip(indices, record.entries, strict=True)
        state |= {index: e for index, e in pairs if e is not None and not is_mark(e)}
        options = {key: value for key, value in record.options.items() if key != _REST}
        groups.append(restored_options(group, options) | {"params": indices})
    saved = {**rest.get("top", {}), "state": state, "param_groups": groups}
    try:
        optimizer.load_state_dict(saved)
    except KeyError:
        if rest:
            raise
        # The first release saved every optimizer in torch's layout, whatever its own was.
        Optimizer.load_state_dict(optimizer, saved)


def local_state(optimizer: Any) -> dict[str, Any]:
    """Return the state that this process holds."""
    return (optimizer.optim if _is_sharded(optimizer) else optimizer).state_dict()


def load_local_state(optimizer: Any, saved: dict[str, Any]) -> None:
    (optimizer.optim if _is_sharded(optimizer) else optimizer).load_state_dict(saved)


def _whole_state(optimizer: Optimizer) -> dict[str, Any]:
    try:
        return optimizer.state_dict()
    except RuntimeError:
        if not _is_sharded(optimizer):
            raise
    if optimizer.state or local_state(optimizer)["state"]:
        warnings.warn(
            f"{type(optimizer).__name__}'s state is not consolidated on this rank, so the state "
            "dict holds this rank's shard alone. Save one on every rank, or first call "
            "consolidate_state_dict() on all ranks and save on rank 0",
            stacklevel=6,
        )
    return {"shard": _shard_of(optimizer), "local": local_state(optimizer)}


def _load_whole(optimizer: Optimizer, saved: dict[str, Any], records: dict[Group, Record]) -> None:
    if "shard" not in saved:
        optimizer.load_state_dict(saved)
        return
    load_local_state(optimizer, saved["local"])
    for group, local in zip(records, saved["local"]["param_groups"], strict=False):
        group.options.update({key: value for key, value in local.items() if key != "params"})
        group.options["lr"] = records[group].options["lr"]  # the shard's is from the last step


def _is_sharded(optimizer: Optimizer) -> bool:
    return hasattr(optimizer, "consolidate_state_dict") and hasattr(optimizer, "optim")


def _shard_of(optimizer: Any) -> tuple[int, int]:
    return optimizer.rank, optimizer.world_size


def _rate_of(group: Group) -> Options:
    return {"lr": group.options.get("lr")}


def _is_usual(saved: dict[str, Any], groups: Sequence[Group]) -> bool:
    """Whether it has torch's layout, with the parameters numbered in order."""
    if not {"state", "param_groups"} <= saved.keys():
        return False
    numbers = [options["params"] for options in saved["param_groups"]]
    flat = [number for group in numbers for number in group]
    return [len(n) for n in numbers] == [len(g.params) for g in groups] and all(
        type(number) is int and number == place for place, number in enumerate(flat)
    )
