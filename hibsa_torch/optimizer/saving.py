"""The layouts of the optimizer's state dict and pickle, and the migrations of older state dicts.

Everything of ours sits inside "state" and "param_groups", the two keys that
torch.distributed.checkpoint keeps. It also demands every key of a fresh state dict from the files,
but reads a tuple as one value, so all that is newer than version 1 sits in tuples.
docs/internals.md has the entries.
"""

import copy
import warnings
from dataclasses import astuple, dataclass
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .. import _callers as callers
from .._checks import count, non_negative
from .._ranks import gathered, sharded_like
from .._tensors import widen
from ..losses.robust import RobustLoss
from ..losses.stored import SavedLoss
from ..losses.weighted import WeightedLoss
from ..schedules import PowerLaw
from . import wrapped
from .arguments import Options, is_auto, without
from .blocks import Block, without_refused
from .groups import STATELESS, Groups

FORMAT_VERSION = 3

_DESCRIPTION = ("schedule", "format_version", "iteration", "kind", "shapes")
_SHADOWED, _TENSORLESS, _REST, _OURS = "shadowed", "tensorless_groups", "optimizer_state", "hibsa"
# A scheduler writes these once and reads them at each step, so a load must not remove them.
_SCHEDULER_KEYS = ("max_lr", "min_lr", "swa_lr", "momentum", "max_momentum", "base_momentum")
# The statistics that versions 1 and 2 hold under "auto_state", by whether the loss is a RobustLoss.
_AUTO_STATE = {
    True: "sums counts total steps adapted_at step recenter square peak size noise variance "
    "samples margin boost batches batches_with new_batches_with",
    False: "visits mean last noise square peak loss size unit trend",
}


@dataclass
class SavedGroup:
    """`options` is plain data, and `entries` has each parameter's state or None."""

    options: Options
    entries: list[Any]


def packed(groups: Groups) -> dict[str, Any]:
    """Return the state dict."""
    groups.read()
    found = {block: _own_group(block, groups) for block in groups.blocks if not block.optimizer}
    for optimizer in groups.optimizers:
        found |= _split(optimizer, _blocks_of(optimizer, groups))
    state: dict[int, Any] = {}
    saved_groups, iteration = [], groups.clock.read()
    for block in groups.blocks:
        options, first = found[block].options, len(state)
        for index, entry in enumerate(found[block].entries, first):
            state[index] = entry or {STATELESS: True}
        schedule = schedule_as_data(block.schedule)
        if block.loss is not None:
            run = without(dict(saved_on_host(block.loss)), "buffers")
            schedule = ("loss", run, schedule)
        description = (schedule, FORMAT_VERSION, iteration, _kind(block), _shapes(block))
        ours = dict(zip(_DESCRIPTION, description, strict=True))
        ours[block.weight_name] = block.weight if block.leads else float(block.weight)
        if shadowed := {key: options[key] for key in ours if key in options}:
            ours[_SHADOWED] = shadowed
        indices = list(range(first, len(state)))
        saved_groups.append(options | ours | {"maximize": block.maximize, "params": indices})
    if must_nest_groups(groups):
        saved_groups = _nested(saved_groups)
    return {"state": state, "param_groups": saved_groups, "format_version": FORMAT_VERSION}


def load(groups: Groups, state_dict: dict[str, Any]) -> None:
    """Undo `packed`, for a file of any version, or raise and change nothing."""
    groups.read()
    saved_groups = _groups_in(state_dict)
    if len(saved_groups) != len(groups.blocks):
        raise ValueError(
            f"the state dict has {len(saved_groups)} groups and the optimizer has "
            f"{len(groups.blocks)}"
        )
    pairs = list(zip(groups.blocks, saved_groups, strict=True))
    for index, (block, saved) in enumerate(pairs):
        _check_identity(block, saved, index)
    settings = {block: _checked_settings(block, saved) for block, saved in pairs}
    losses = {block: _checked_loss(block.loss, saved) for block, saved in pairs if block.loss}
    found = {block: _unpacked(block, saved, state_dict["state"]) for block, saved in pairs}
    owned = {key for saved in saved_groups for key in saved["params"]}
    loose = {key: entry for key, entry in state_dict["state"].items() if key not in owned}
    for optimizer in groups.optimizers:
        _check_shard(optimizer, found[_blocks_of(optimizer, groups)[0]])
    for optimizer in groups.optimizers:
        _join(optimizer, {block: found[block] for block in _blocks_of(optimizer, groups)}, loose)
    groups.relink()
    groups.state.clear()
    for block, saved in pairs:
        if block.optimizer is None:
            options = _restored(block, found[block].options) | {"params": block.params}
            block.options.clear()
            block.options.update(options)
        weight = settings[block].pop("weight", block.weight)
        block.take(settings[block])
        block.show_weight(weight)
        block.show()
        _load_centers(block, saved, found[block])
    for block, saved_loss in losses.items():
        if block.is_default:
            groups.set_rule(block, saved_loss["auto"])
        block.loss.restore(saved_loss)  # type: ignore[union-attr]
    groups.rho_keeper.note(groups.blocks)
    groups.clock.set(saved_groups[0]["iteration"])
    groups.has_stepped = saved_groups[0]["iteration"] > 0
    if groups.has_stepped or groups.clock.on_device is not None:
        groups.complete_state()


def saved_on_host(loss: WeightedLoss) -> SavedLoss:
    """Return copies, since no checkpointer moves or copies what is inside a tuple."""
    saved = loss.saved()
    for part in (saved["buffers"], saved["statistics"]):
        part.update({name: tensor.to("cpu", copy=True) for name, tensor in part.items()})
    return saved


def must_nest_groups(groups: Groups) -> bool:
    return callers.checkpointer_drops_tensorless_groups(sum(not b.params for b in groups.blocks))


def as_loader_reads(groups: Groups) -> tuple[list[Options], dict[Tensor, Any]]:
    """Return groups and state with the keys of a state dict, by which the loader reads one."""
    saved, params = packed(groups), [param for block in groups.blocks for param in block.params]
    dicts = [g | {"params": [params[i] for i in g["params"]]} for g in saved["param_groups"]]
    return dicts, {params[index]: entry for index, entry in saved["state"].items()}


def pickled(groups: Groups) -> dict[str, Any]:
    """Return the state of a whole pickle: plain data, and the user's own objects."""
    groups.read()
    blocks = [
        {
            "group": block.options,
            "own_options": block.as_its_own(block.options),
            "maximize": block.maximize,
            "settings": block.settings() | {"lr": "auto" if block.auto else None},
            "optimizer": block.optimizer,
            "loss": block.loss,
            "is_default": block.is_default,
            "auto": block.loss is not None and block.loss.auto,
            "state": {param: block.state[param] for param in block.params if param in block.state},
        }
        for block in groups.blocks
    ]
    counts = {"iteration": groups.clock.read(), "skipped": groups.skipped}
    return counts | {"blocks": blocks, "settings": groups.settings, "defaults": groups.defaults}


def unpickled(state: dict[str, Any]) -> Groups:
    groups, blocks = Groups(state["settings"], state["distributed"]), []
    groups.defaults, groups.skipped = state["defaults"], state["skipped"]
    groups.clock.set(state["iteration"])
    for saved in state["blocks"]:
        options, own = saved["group"], dict(saved["own_options"])
        options.clear()  # a wrapped optimizer holds this very dict
        of_schedulers = () if saved["optimizer"] else ("betas", "momentum")
        later = {key: own.pop(key) for key in of_schedulers if key in own}
        if saved["settings"]["lr"] == "auto":
            later["lr"] = own.pop("lr")
        options.update(without_refused(own, saved["maximize"], saved["optimizer"]))
        r, owners = max(state["iteration"], 1), (saved["optimizer"], saved["loss"])
        blocks.append(block := Block(options, saved["maximize"], saved["settings"], r, *owners))
        options.update(later)
        block.is_default = saved["is_default"]
        (block.state if saved["optimizer"] else groups.state).update(saved["state"])
        if saved["auto"]:
            saved["loss"]._file_chose_auto = True
    groups.adopt(blocks)
    groups.has_stepped = state["iteration"] > 0
    if groups.y_gradients is not None:  # a deep copy of a tensor has its gradient too
        groups.y_gradients.mark_used()
    return groups


def _own_group(block: Block, groups: Groups) -> SavedGroup:
    options = block.as_its_own(block.options)
    if block.maximize:
        options |= {"recenter": block.recenter, "inner_steps": block.inner_steps}
    if block.loss is not None:
        saved = block.loss.saved()
        options["loss_state"] = saved["buffers"]
        # Only for torch.distributed.checkpoint, to fetch these keys from older files.
        if saved["auto"] and (groups.has_stepped or (block.auto and not block.is_default)):
            names = _AUTO_STATE[isinstance(block.loss, RobustLoss)].split()
            options["auto_state"] = {n: t for n, t in saved["statistics"].items() if n in names}
    return SavedGroup(options, [groups.state.get(param) for param in block.params])


def _blocks_of(optimizer: Any, groups: Groups) -> list[Block]:
    by_group = {id(block.options): block for block in groups.blocks}
    return [by_group[id(options)] for options in optimizer.param_groups]


def _split(optimizer: Any, blocks: list[Block]) -> dict[Block, SavedGroup]:
    """Take a wrapped optimizer's state dict apart. What has torch's usual layout goes where
    torch's tools look for it, and the rest rides along in the first group."""
    saved = _whole_state(optimizer)
    numbers = [options["params"] for options in saved.get("param_groups", ())]
    flat = [number for group in numbers for number in group]
    is_usual = "state" in saved and [len(n) for n in numbers] == [len(b.params) for b in blocks]
    if is_usual and all(type(n) is int and n == place for place, n in enumerate(flat)):
        entries = dict(saved["state"])
        found = [
            SavedGroup(block.as_its_own(options), [entries.pop(n, None) for n in options["params"]])
            for block, options in zip(blocks, saved["param_groups"], strict=True)
        ]
        top = without(saved, "state", "param_groups")
        if entries or top:
            found[0].options[_REST] = {"state": entries, "top": top}
    else:
        found = [SavedGroup({"lr": b.options.get("lr")}, [None] * len(b.params)) for b in blocks]
        found[0].options[_REST] = {"whole": saved}
    for block, group in zip(blocks, found, strict=True):
        if block.maximize:
            centers = [block.state.get(param, {}).get("center") for param in block.params]
            centers = [c if c is None else gathered(c).to("cpu", copy=True) for c in centers]
            group.options[_OURS] = (block.own_maximize, block.recenter, block.inner_steps, centers)
    return dict(zip(blocks, found, strict=True))


def _whole_state(optimizer: Any) -> dict[str, Any]:
    try:
        return optimizer.state_dict()
    except RuntimeError:
        if not wrapped.shards_its_state(optimizer):
            raise
    local = optimizer.optim.state_dict()
    if optimizer.state or local["state"]:
        warnings.warn(
            f"{type(optimizer).__name__}'s state is not consolidated on this rank, so the state "
            "dict holds this rank's shard alone. Save one on every rank, or first call "
            "consolidate_state_dict() on all ranks and save on rank 0",
            stacklevel=5,
        )
    return {"shard": (optimizer.rank, optimizer.world_size), "local": local}


def _check_shard(optimizer: Any, first: SavedGroup) -> None:
    shard = first.options.get(_REST, {}).get("whole", {}).get("shard")
    if shard is not None and tuple(shard) != (optimizer.rank, optimizer.world_size):
        raise ValueError(
            f"the state dict holds only the shard of rank {shard[0]} of {shard[1]}, and this is "
            f"rank {optimizer.rank} of {optimizer.world_size}. Load each rank's own, "
            "or call consolidate_state_dict() before saving"
        )


def _join(optimizer: Any, found: dict[Block, SavedGroup], loose: dict[str, Any]) -> None:
    """Undo `_split`. `loose` is the state that belongs to no parameter."""
    rest = next(iter(found.values())).options.get(_REST, {})
    if "shard" in rest.get("whole", {}):
        optimizer.optim.load_state_dict(local := rest["whole"]["local"])
        for block, options in zip(found, local["param_groups"], strict=False):
            own = block.as_its_own(options) | {"lr": found[block].options["lr"]}  # which is newer
            block.options.update(without(own, "params", "maximize"))
        return
    if "whole" in rest:
        optimizer.load_state_dict(rest["whole"])
        return
    state, dicts, first = {**loose, **rest.get("state", {})}, [], 0
    for block, group in found.items():
        entries = dict(enumerate(group.entries, first))
        first += len(entries)
        state |= {i: e for i, e in entries.items() if e is not None and not _is_mark(e)}
        options = without(group.options, _REST)
        dicts.append(block.as_its_own(_restored(block, options)) | {"params": list(entries)})
    saved = {**rest.get("top", {}), "state": state, "param_groups": dicts}
    try:
        optimizer.load_state_dict(saved)
    except KeyError:
        if rest:
            raise
        # The first release saved every optimizer in torch's layout, whatever its own was.
        Optimizer.load_state_dict(optimizer, saved)


def _groups_in(state_dict: dict[str, Any]) -> list[Options]:
    """Return the saved groups, or raise unless they are HiBSA's and of a known version."""
    groups = list(state_dict.get("param_groups") or [])
    if groups and _TENSORLESS in groups[0]:
        groups[0] = dict(groups[0])
        for place, group in groups[0].pop(_TENSORLESS).items():
            groups.insert(int(place), group | {"params": []})
    if not groups or not all("format_version" in saved for saved in groups):
        raise ValueError("this is not a HiBSA state dict: its groups have no format_version")
    versions = [saved["format_version"] for saved in groups]
    for version in [state_dict.get("format_version", versions[0]), *versions]:
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"the state dict has format version {version!r}, and this release reads up to "
                f"version {FORMAT_VERSION}; upgrade hibsa-torch"
            )
        if version != versions[0]:
            raise ValueError(f"the state dict mixes format version {version} and {versions[0]}")
    return groups


def _nested(groups: list[Options]) -> list[Options]:
    """Move the groups that have no tensors into the first one that has."""
    moved = {str(at): without(g, "params") for at, g in enumerate(groups) if not g["params"]}
    first, *others = (group for group in groups if group["params"])
    return [first | {_TENSORLESS: moved} if moved else first, *others]


def _check_identity(block: Block, saved: Options, index: int) -> None:
    shapes = tuple(tuple(shape) for shape in saved["shapes"])
    compared = ("kind", saved["kind"], _kind(block)), ("shapes", shapes, _shapes(block))
    for what, theirs, ours in compared:
        if theirs != ours:
            raise ValueError(
                f"the state dict is from another model: group {index} has {what} {theirs} "
                f"there and {ours} here"
            )
    count("iteration", saved["iteration"], least=0)


def _checked_settings(block: Block, saved: Options) -> Options:
    """Return the saved numbers and schedule. A custom schedule stays the block's own."""
    name, schedule = block.weight_name, saved["schedule"]
    schedule = schedule[2] if schedule[0] in ("auto", "loss") else schedule
    weight = saved[name] if is_auto(saved[name]) else non_negative(name, saved[name])
    changes: Options = {} if block.optimizer else {"lr": saved["lr"]}
    if block.maximize:
        own = saved[_OURS][1:3] if block.optimizer else (saved["recenter"], saved["inner_steps"])
        changes["recenter"], changes["inner_steps"] = own
    # In version 1 the number may be the wrapped optimizer's option of the same name.
    is_ours = name not in block.theirs or name in saved.get(_SHADOWED, {})
    is_ours &= not (schedule == "custom" and block.auto and not block.is_default)  # it goes unread
    if is_ours and schedule_as_data(block.schedule) != "custom":
        changes["schedule"] = schedule_from_data(name, schedule, weight)
    settings = block.checked(changes, r=1)
    settings.pop("lr", None)
    return settings | ({"weight": weight} if is_ours and callable(settings["schedule"]) else {})


def _checked_loss(loss: WeightedLoss, saved: Options) -> SavedLoss:
    schedule, older = saved["schedule"], saved.get("auto_state")
    if schedule[0] == "loss":
        run, is_whole = schedule[1], True
    else:  # versions 1 and 2 have statistics only under "auto", and no names
        newer = schedule[1] if schedule[0] == "auto" else None
        auto, is_whole = (older, newer) != (None, None), None not in (older, newer)
        run = {"auto": auto, "names": None, "statistics": (older or {}) | (newer or {})}
    found = SavedLoss(buffers=saved["loss_state"], **run)  # type: ignore[typeddict-item]
    loss.check_saved(found, may_lack_statistics=not is_whole)
    return found


def _unpacked(block: Block, saved: Options, state: dict[Any, Any]) -> SavedGroup:
    ours = {"params", "loss_state", "auto_state", _SHADOWED, _OURS, *_DESCRIPTION}
    ours |= {block.weight_name} - block.theirs
    options = without(saved, *ours) | saved.get(_SHADOWED, {})
    return SavedGroup(options, [state.get(key) for key in saved["params"]])


def _restored(block: Block, saved: Options) -> Options:
    """Return the saved options with those of the group that must outlast a load."""
    kept = ["param_names", *_SCHEDULER_KEYS, *(["initial_lr"] if "max_lr" in block.options else [])]
    kept += ["betas"] if block.optimizer is None else []
    return {k: block.options[k] for k in kept if k in block.options} | copy.deepcopy(saved)


def _load_centers(block: Block, saved: Options, found: SavedGroup) -> None:
    if block.maximize and block.optimizer is not None:
        block.state.clear()
        for param, center in zip(block.params, saved[_OURS][3], strict=True):
            if center is not None:
                center = center.to(param.device, copy=True)
                block.state[param] = {"center": sharded_like(center, param)}
    elif block.maximize:
        for param, entry in zip(block.params, found.entries, strict=True):
            if entry and not _is_mark(entry):
                wide = widen(param.detach())
                names = ("center",) if wide.dtype == param.dtype else ("center", "master")
                block.state[param] = {n: entry.get(n, wide).to(wide, copy=True) for n in names}


def _is_mark(entry: Any) -> bool:
    return isinstance(entry, dict) and STATELESS in entry


def schedule_as_data(schedule: Any) -> Any:
    if isinstance(schedule, PowerLaw):
        return astuple(schedule)
    return "custom" if callable(schedule) else "constant"


def schedule_from_data(name: str, data: Any, latest: Any) -> Any:
    """Undo `schedule_as_data`, given the latest value of the beta or gamma."""
    if data == "custom":
        raise ValueError(
            f"the state dict was saved with a {name} function of your own, which it cannot hold. "
            f"Pass the function as {name}=, beside the run's other options"
        )
    return latest if data == "constant" else PowerLaw(*data)


def _kind(block: Block) -> str:
    """Return the name by which a state dict is matched to this group."""
    if block.optimizer is not None:
        return f"{'max ' if block.maximize else ''}{type(block.optimizer).__name__}"
    return block.side_name if block.loss is None else type(block.loss).__name__


def _shapes(block: Block) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(tensor.shape) for tensor in block.tensors())
