"""Opening objects that version 0.3 or an older one pickled whole.

Call `load(file)`, or give this module to `torch.load` as `pickle_module`. State dicts need neither.
As with any whole pickle, open only files that you trust.
"""

import pickle
import sys
import zipfile
from functools import cache
from typing import Any, ClassVar

import torch
from torch.serialization import MAGIC_NUMBER

from . import ConstrainedLoss, GroupBalancedSampler, GroupMeans, HiBSA, RobustLoss
from .losses.inputs.constraint_layout import Layout
from .losses.inputs.grouping import SOME_SAMPLES
from .losses.rules import weights
from .problems import Beamforming, PowerControl
from .sampling.epochs import Cursor, TrainersEpoch

__all__ = ["Unpickler", "load"]

State = dict[str, Any]

_REBUILT = tuple(f"{__package__}.{part}" for part in ("optimizer.", "losses.", "_clock"))
_KEPT = ("HiBSA", "Attachment", "RobustLoss", "ConstrainedLoss", "tail_loss")
_WIRELESS = ("beamforming", "jamming", "links", "outage", "power_control")
_SETTINGS = ("schedule", "prox", "surrogate", "recenter", "inner_steps")


def load(file: Any, **options: Any) -> Any:
    """Return what `torch.save` or `pickle.dump` wrote to a path or an open file.

    The options, such as `map_location`, are those of `torch.load`.
    """
    if not hasattr(file, "read"):
        with open(file, "rb") as opened:
            return load(opened, **options)
    start, is_archive = file.tell(), zipfile.is_zipfile(file)
    file.seek(start)
    if not is_archive:
        found = Unpickler(file).load()
        # torch's oldest format is several pickles, which it reads with this very function.
        if "encoding" in options or not (type(found) is int and found == MAGIC_NUMBER):
            return found
        file.seek(start)
    return torch.load(file, pickle_module=sys.modules[__name__], weights_only=False, **options)


class Unpickler(pickle._Unpickler):
    """Reads private classes as bare attributes, and rebuilds the public objects from those."""

    dispatch: ClassVar[dict[int, Any]] = dict(pickle._Unpickler.dispatch)
    stack: list[Any]

    def find_class(self, module: str, name: str) -> Any:
        is_private = module.startswith(__package__) and name in ("_Channels", "_Plain")
        if is_private or (module.startswith(_REBUILT) and name not in _KEPT):
            return _remains_of(name)
        if name == "getattr" and module in ("builtins", "__builtin__"):
            return _attribute
        if module.removeprefix(f"{__package__}.problems.") in _WIRELESS and "." in module:
            module = module.replace("problems.", "problems.wireless.")
        return super().find_class(module, name)

    def _build(self) -> None:
        target, state = self.stack[-2:]
        for kind, mark, upgrade in _UPGRADES:
            if isinstance(target, kind) and mark not in state:
                self.stack[-1] = upgrade(dict(state))
        pickle._Unpickler.load_build(self)  # type: ignore[attr-defined]

    dispatch[pickle.BUILD[0]] = _build


class _Remains:
    """The arguments and attributes of a private object."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Any:
        remains = super().__new__(cls)
        remains.arguments = arguments
        return remains


@cache
def _remains_of(name: str) -> type:
    return type(name, (_Remains,), {})


def _attribute(owner: Any, name: str) -> Any:
    """A method of ours that was pickled may be gone, and nothing that is rebuilt needs it."""
    is_ours = getattr(owner, "__module__", "").startswith(f"{__package__}.")
    return getattr(owner, name, None) if is_ours else getattr(owner, name)


def _steps_on(clock: Any) -> int:
    return clock._steps if clock.on_device is None else int(clock.on_device)


def _loss(old: State) -> State:
    state: dict[str, Any] = {"_built_on_meta": False, "statistics": {}}
    state["_size"] = len(old["_buffers"]["weights"])
    state |= {name: value for name, value in old.items() if not isinstance(value, _Remains)}
    for name in ("_place", "_wide", "_layouts", "_constants"):
        state.pop(name, None)
    for key, hook in list(old["_load_state_dict_pre_hooks"].items()):
        if getattr(hook, "hook", None) is _remains_of("_keep_saved_precision"):
            del old["_load_state_dict_pre_hooks"][key]
    for tally in getattr(old.get("_running"), "_unbooked", ()):
        _count_in(state["statistics"], tally.arguments, old.get("auto", False))
    state |= {"prox": state.get("prox"), "_steps": None, "_host": {}, "_parts": {}}
    if old.get("clock") is not None:
        state["clock"] = {"_steps": _steps_on(old["clock"]), "on_device": None}
        state["_parts"]["clock"] = "clock"
    if "inequalities" in old:
        for place, kind in enumerate(("inequalities", "equalities")):
            sizes = old["_layouts"][place].sizes if "_layouts" in old else None
            state[f"_{kind}"] = Layout(kind, sizes or old[kind])
        prober = old.get("_prober")
        state["_host"]["_probe_clock"] = 0 if prober is None else prober._steps + prober._stepped
    return state


def _count_in(state: dict[str, torch.Tensor], tally: tuple[Any, ...], auto: bool) -> None:
    """Add a step to a `RobustLoss`'s statistics, as version 0.2 had left to do later."""
    sums, counts, _, samples = tally[:4]
    state["total"] += samples
    if auto:
        passes = tally[6] if tally[6:] else None
        held = samples > SOME_SAMPLES if passes is None else passes / passes.max()
        state["new_batches_with"] += held.nan_to_num()
        state["steps"] += 1
    else:
        state["sums"].mul_(weights.MEMORY).add_(sums)
        state["counts"].mul_(weights.MEMORY).add_(counts)


def _optimizer(old: State) -> State:
    if "_builder" in old:  # version 0.1
        blocks = [_block_of_version_1(group, old) for group in old["param_groups"]]
        defaults, entries = old["_builder"]._defaults, old["state"]
        state: State = old | {"capturable": False}
        if old["_wrapped"] is not None:
            entries = {key: entry for key, entry in entries.items() if "stateless" not in entry}
            own = [p for group in old["_wrapped"].param_groups for p in group["params"]]
            old["_wrapped"].state.update({p: entries[p] for p in own if p in entries})
    else:
        problem = old["_problem"]
        blocks, entries = [_block(group) for group in problem._listed], dict(problem.state)
        for side in problem.ys:
            entries |= {p: {"center": c} for p, c in getattr(side, "_centers", {}).items()}
        own_defaults = getattr(problem.x, "_our_defaults", None) or problem.x._other_defaults
        defaults = {False: own_defaults, True: problem._max_defaults}
        state = old | {"iteration": _steps_on(problem.clock), "skipped": problem.skipped}
    for block in blocks:
        params = block["group"]["params"] if block["maximize"] else ()
        block["state"] = {p: entries[p] for p in params if "center" in entries.get(p, ())}
    settings = {
        side: {"schedule" if k in ("beta", "gamma") else k: v for k, v in defaults[side].items()}
        for side in (False, True)
    }
    return state | {"blocks": blocks, "settings": settings}


def _block(group: Any) -> State:
    optimizer, loss = getattr(group, "optimizer", None), getattr(group, "loss", None)
    options = group._options if optimizer is None else optimizer.param_groups[group.place]
    settings = {name: getattr(group, name) for name in _SETTINGS if hasattr(group, name)}
    if optimizer is None:
        settings |= {name: options.pop(name) for name in _SETTINGS[3:] if name in options}
    auto = loss is not None and not group.follows_lr
    maximize = type(group).__name__ not in ("MinGroup", "WrappedGroup")
    return _record(options, maximize, settings, optimizer, loss, auto)


def _block_of_version_1(options: State, old: State) -> State:
    maximize, loss = options["maximize"], options.pop("loss", None)
    settings = {name: options.pop(name) for name in _SETTINGS if name in options}
    weight = options.pop("gamma" if maximize else "beta")
    if weight != options.pop("scheduled"):  # it was written to
        settings["schedule"] = weight
    return _record(options, maximize, settings, None if maximize else old["_wrapped"], loss, False)


def _record(
    options: State, maximize: bool, settings: State, optimizer: Any, loss: Any, auto: bool
) -> State:
    """Return a block as today's pickles hold it."""
    owners = {"optimizer": optimizer, "loss": loss, "maximize": maximize, "auto": auto}
    owners["is_default"] = False
    settings = settings | {"lr": "auto" if auto else None}
    return owners | {"group": options, "own_options": dict(options), "settings": settings}


def _sampler(old: State) -> State:
    """Only that of version 0.2 differs."""
    state = {"_spared": [], "_samples": sum(map(len, old["_members"])), **old, "_shares": None}
    state |= {"_cursor": Cursor(state.pop("position")), "_batches": state.pop("batches")}
    return state | {"sampler": TrainersEpoch(), "distributed": state.pop("_ranks") > 1}


def _means(old: State) -> State:
    batches = [
        (torch.tensor([number]), False, (sums / counts)[None], present[None], counts[None])
        for number, (present, (sums, counts)) in old.pop("_by_index").items()
    ]
    return old | {"_indexed": batches, "_is_graded": True}


def _power_control(old: State) -> State:
    return vars(PowerControl(old["gains"], old["noise"], old["budget"], old["weights"])) | old


def _beamforming(old: State) -> State:
    names = ("covariances", "noise", "budget", "weights", "outage")
    return vars(Beamforming(**old.get("_arguments") or {name: old[name] for name in names}))


# Each class, a key that only today's state has, and what turns an older state into that.
_UPGRADES: tuple[tuple[Any, str, Any], ...] = (
    ((RobustLoss, ConstrainedLoss), "_parts", _loss),
    (HiBSA, "blocks", _optimizer),
    (GroupBalancedSampler, "_cursor", _sampler),
    (GroupMeans, "_indexed", _means),
    (PowerControl, "_limits", _power_control),
    (Beamforming, "_parts", _beamforming),
)
