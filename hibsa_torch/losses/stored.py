"""A loss's one state, and the views of it that state dicts and pickles hold."""

import copy
import weakref
import zlib
from types import SimpleNamespace
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor, nn

from .._clock import Clock
from .._plain_parts import PlainParts
from .ledger import Ledger
from .placement import Placed
from .rules.rule import Rule

_RUN = "run_state."
Names = dict[str, int] | None


class SavedLoss(TypedDict):
    """`names` has the number of entries under each name. Missing statistics start afresh."""

    auto: bool
    names: Names
    buffers: dict[str, Tensor]
    statistics: dict[str, Tensor]


class StoredLoss(PlainParts, Placed):
    """Holds the state that a rule declares, as buffers and statistics.

    A model's state dict is often loaded before the optimizer exists that decides which statistics
    there are. So they are keys of the state dict only under `attach`, as "run_state.*".

    Attributes:
        auto: whether the y-update scales itself, as with `rho="auto"`.
        statistics: the running statistics, by name.
        clock: counts the steps, if the state dict holds the whole run.
    """

    _rules: ClassVar[dict[bool, Rule]]  # by `auto`
    _buffer_names: tuple[str, ...] = ("weights", "center", "owed_step", "owed_pull")
    # The attributes that are state too, with their starting values. They are saved as statistics.
    _host_state: ClassVar[dict[str, Any]] = {}
    # Files may lack these, and torch.distributed.checkpoint demands every key of a fresh loss.
    _optional_statistics: ClassVar[tuple[str, ...]] = ()
    # The attributes that are derived, and so not pickled.
    _helpers: ClassVar[tuple[str, ...]] = ("_ledger", "max_prox", "_place", "_wide", "_original")
    _part_kinds: ClassVar[dict[str, Any]] = {"clock": Clock}

    auto = _file_chose_auto = False
    clock: Clock | None = None
    _ledger: Ledger
    _original: Any = None
    _last_file: tuple[Tensor, Names] | None = None

    def __init__(self, size: int) -> None:
        self.statistics: dict[str, Tensor] = {}
        super().__init__(size)
        self._load_statistics({})

    def reset_parameters(self) -> None:
        """Go back to the state before any training."""
        for name, tensor in self._fresh_buffers(self.weights).items():
            self.get_buffer(name).copy_(tensor)
        self._load_statistics({})
        self._ledger.reset()
        if self.clock is not None:
            self.clock.set(0)

    def saved(self) -> SavedLoss:
        """Return the whole state. Its tensors are the live ones, as in any state dict."""
        self._undo_narrowing()
        host = {
            name[1:]: torch.tensor(getattr(self, name), dtype=torch.float64, device="cpu")
            for name in self._host_state
        }
        buffers = {name: buffer.detach() for name, buffer in self.named_buffers(recurse=False)}
        names, statistics = self._entry_names(), _as_saved(self.statistics) | host
        return SavedLoss(auto=self.auto, names=names, buffers=buffers, statistics=statistics)

    def check_saved(self, saved: SavedLoss, may_lack_statistics: bool = False) -> None:
        """Raise unless `restore` would take this."""
        self._order_of(saved["names"])
        fresh = _as_saved(self._fresh_statistics(saved["auto"]))
        optional = fresh.keys() if may_lack_statistics else self._optional_statistics
        statistics = {n: fresh[n] for n in optional if n in fresh} | saved["statistics"]
        for part, given, own in (
            ("loss_state", saved["buffers"], dict(self.named_buffers(recurse=False))),
            ("auto_state", statistics, fresh),
        ):
            wrong = [n for n in own if n not in given or given[n].shape != own[n].shape]
            wrong += given.keys() - own.keys() if part == "loss_state" else ()
            if wrong:
                raise ValueError(f"the {type(self).__name__} has a damaged {part}: see {wrong}")

    def restore(self, saved: SavedLoss) -> None:
        """Undo `saved`, with the entries matched by name."""
        self._last_file = (saved["buffers"]["weights"].to("cpu", copy=True), saved["names"])
        order = self._order_of(saved["names"])
        buffers = _reordered(saved["buffers"], order)
        super()._load_from_state_dict(buffers, "", {}, True, [], [], [])
        self._load_run(saved["auto"], saved["statistics"], order)
        self._after_load()

    @property
    def run_state(self) -> SimpleNamespace:
        """What the buffers lack for a resume. Checkpointers look each key up as an attribute."""
        run = {} if self.clock is None else self._own_run()
        # An averaged copy of a model pairs the values of the two state dicts by their order.
        original = self._original and self._original()
        if original is not None and self._ledger.driver() is None:
            theirs = {name: tensor.clone() for name, tensor in vars(original.run_state).items()}
            run = theirs | run if run.keys() <= theirs.keys() else run
        return SimpleNamespace(**run)

    def _own_run(self) -> dict[str, Tensor]:
        fresh = {name[1:]: value for name, value in self._host_state.items()}
        run = {
            name: tensor
            for name, tensor in self.saved()["statistics"].items()
            if name not in self._optional_statistics or (tensor != fresh.get(name, 0)).any()
        }
        # The names go into this key: some formats drop metadata, and a new key locks out old files.
        checksum = _checksum(self._entry_names())
        auto = 2 * checksum + self.auto if checksum else self.auto
        steps = 0 if self.clock is None else self.clock.read()
        return run | {"iteration": torch.tensor(steps), "auto": torch.tensor(auto)}

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        saved, run = self.saved(), vars(self.run_state)
        super()._save_to_state_dict(state, prefix, keep_vars)
        state.update({prefix + _RUN + name: tensor for name, tensor in run.items()})
        metadata = getattr(state, "_metadata", {}).get(prefix[:-1], {})
        metadata["names"] = saved["names"]
        if not run:
            metadata["run"] = (self.auto, saved["statistics"])

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        start, weights = prefix + _RUN, state.get(prefix + "weights")
        run = {key[len(start) :]: state.pop(key) for key in list(state) if key.startswith(start)}
        if run and not {"auto", "iteration"} <= run.keys():
            raise ValueError(f"the state dict's {start}* is damaged: it has only {sorted(run)}")
        if weights is not None and weights.shape != self.weights.shape:  # for torch to refuse
            return super()._load_from_state_dict(state, prefix, metadata, *args)
        checksum, auto = divmod(int(run.get("auto", 0)), 2)
        order = self._order_of(metadata.get("names") or self._names_with(weights, checksum))
        own = {prefix + name for name in self._buffer_names}
        state = state | _reordered({key: state[key] for key in own & state.keys()}, order)
        super()._load_from_state_dict(state, prefix, metadata, *args)
        is_free = self._ledger.driver() is None
        if run:
            self._load_run(bool(auto), run, order)
            if is_free or self.clock is not None:
                self.clock = self.clock or Clock()
                self.clock.set(int(run["iteration"]))
        elif "run" in metadata and (is_free or metadata["run"][0] == self.auto):
            self.auto, statistics = metadata["run"]
            self._load_statistics(_reordered(statistics, order))
        return self._after_load()

    def _names_with(self, weights: Tensor | None, checksum: int) -> Names:
        """Return the names of a state dict that has lost them, if an optimizer's file has them."""
        if self._last_file and weights is not None and not weights.is_meta:
            known, names = self._last_file
            if known.equal(weights.to(known)):
                return names
        if checksum and _checksum(self._entry_names()) not in (0, checksum):
            raise ValueError(
                f"the state dict is of a {type(self).__name__} with other names than "
                f"{list(self._entry_names() or ())}, or with another order. Give the names as then"
            )
        return None

    def _order_of(self, names: Names) -> Tensor | None:
        """Return where each of our entries stands in a file with these names, if elsewhere."""
        own = self._entry_names()
        if names is None or own is None or list(names.items()) == list(own.items()):
            return None
        if names != own:
            theirs, ours = (dict(a.items() - b.items()) for a, b in ((names, own), (own, names)))
            raise ValueError(
                f"the saved {type(self).__name__} has the names and sizes {theirs}, "
                f"where this one has {ours}"
            )
        entries = torch.arange(self._size, device="cpu").split(list(names.values()))
        places = dict(zip(names, entries, strict=True))
        return torch.cat([places[name] for name in own])

    def _load_run(self, auto: bool, statistics: dict[str, Tensor], order: Tensor | None) -> None:
        """`rho="auto"` wins over a number, whether it is the file's or the optimizer's."""
        is_free = self._ledger.driver() is None
        self.auto, self._file_chose_auto = auto or (self.auto and not is_free), auto and is_free
        self._load_statistics(_reordered(statistics, order) if auto == self.auto else {})

    def _load_statistics(self, saved: dict[str, Tensor]) -> None:
        """Write in place where the rule is the same, since a captured graph holds the addresses."""
        fresh = self._fresh_statistics(self.auto)
        saved = _from_saved(saved, fresh)
        if fresh.keys() != self.statistics.keys():
            self.statistics = fresh
        for name, tensor in self.statistics.items():
            value = saved.get(name, fresh[name])
            tensor.copy_(fresh[name] if value.is_meta else value)
        for name, value in self._host_state.items():
            setattr(self, name, type(value)(saved.get(name[1:], value)))
        self._restart_advice()
        self._steps: int | None = None if saved else 0

    def _after_load(self) -> None:
        self._ledger.reset()
        self.note_overwritten()
        if self._ledger.driver() is not None:
            self._forget_step_of_auto()

    def _forget_step_of_auto(self) -> None:
        """`rho="auto"` owes a pull of 1, which a number for rho would take literally."""
        if not self.auto:
            step, pull = self.get_buffer("owed_step"), self.get_buffer("owed_pull")
            is_of_auto = (step <= 1) & (pull == 1)
            step.masked_fill_(is_of_auto, 0), pull.masked_fill_(is_of_auto, 0)

    def __getstate__(self) -> dict[str, Any]:
        self._undo_narrowing()
        left_out = (*self._helpers, "_compiled_call_impl", "_last_file")
        state = {k: v for k, v in super().__getstate__().items() if k not in left_out}
        return state | {"_host": {name: getattr(self, name) for name in self._host_state}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        super().__setstate__(state)
        self._fill_in([], self.weights.device)
        self._restart_advice()
        for name, value in vars(self).pop("_host").items():
            setattr(self, name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        memo[id(self)] = clone = object.__new__(type(self))
        clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        clone._original = weakref.ref(self)
        return clone

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        state = self._rules[self.auto].init(like)
        return {name: state[name] for name in self._buffer_names}

    def _fresh_statistics(self, auto: bool) -> dict[str, Tensor]:
        state = self._rules[auto].init(self.weights)
        return {name: state[name] for name in state if name not in self._buffer_names}

    def _placed(self, like: Tensor) -> None:
        old, self.statistics = self.statistics, self._fresh_statistics(self.auto)
        old = _from_saved(old, self.statistics)
        for name, tensor in self.statistics.items():
            if name in old and not old[name].is_meta:
                tensor.copy_(old[name])

    def note_overwritten(self) -> None:
        """Forget what the host knows, since the state is now that of another time or rank."""
        self._steps = None

    def _entry_names(self) -> Names:
        raise NotImplementedError

    def _restart_advice(self) -> None:
        raise NotImplementedError


def _as_saved(statistics: dict[str, Tensor]) -> dict[str, Tensor]:
    """Files hold minus the gain's ceiling as "size", where the oldest have something positive."""
    return dict(("size", -t) if n == "gain_ceiling" else (n, t) for n, t in statistics.items())


def _from_saved(saved: dict[str, Tensor], wanted: dict[str, Tensor]) -> dict[str, Tensor]:
    is_mapped = "gain_ceiling" in wanted and "size" in saved
    return saved | {"gain_ceiling": (-saved["size"]).relu()} if is_mapped else saved


def _reordered(tensors: dict[str, Tensor], order: Tensor | None) -> dict[str, Tensor]:
    """The entries of y lie along the last dimension of all that is neither scalar nor shared."""
    if order is None:
        return tensors
    own = {name: t for name, t in tensors.items() if t.ndim and not name.startswith("shared")}
    return tensors | {name: t[..., order.to(t.device)] for name, t in own.items()}


def _checksum(names: Names) -> int:
    return 0 if names is None else zlib.crc32(repr(names).encode())
