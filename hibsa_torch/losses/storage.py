"""How a loss keeps its tensors: on the losses' device, in float32 or better, and never garbage."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._clock import Clock
from .._tensors import widen
from .migration import migrate_loss
from .rules.rule import Rule

_LOADED = "_is_hf_initialized"
_RUN = "run_state."


class Storage(nn.Module):
    """Holds a rule's state: buffers, and statistics that are not in the module's state dict.

    A model's state dict is often loaded before the optimizer exists that decides which statistics
    there are, so `HiBSA` saves them. Under `attach` the state dict has them, as "run_state.*".

    Attributes:
        clock: counts the steps, if the state dict holds the whole run.
        statistics: the running statistics, by name.
        auto: whether the y-update scales itself, as with `rho="auto"`.
    """

    _fixed_rule: ClassVar[Rule]
    _auto_rule: ClassVar[Rule]
    _buffer_names: tuple[str, ...] = ("weights", "center", "owed_step", "owed_pull")
    # The statistics under `auto` that files of version 1 hold, if today's are others.
    _version_1_statistics: ClassVar[tuple[str, ...]] = ()

    auto = False
    clock: Clock | None = None
    weights: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        like = widen(torch.empty(size))
        for name, tensor in self._fresh_buffers(like).items():
            self.register_buffer(name, tensor)
        self._built_on_meta = like.is_meta
        self.statistics: dict[str, Tensor] = {}
        self._fill_in([], like.device)

    def reset_parameters(self) -> None:
        """Go back to the starting weights."""
        for name, tensor in self._fresh_buffers(self.weights).items():
            self.get_buffer(name).copy_(tensor)
        self.load_statistics(None)

    def load_statistics(self, saved: dict[str, Tensor] | None) -> None:
        """Replace the running statistics with saved ones. Any that those lack start afresh."""
        fresh, saved = self._fresh_statistics(self._rule), saved or {}
        self.statistics = {n: t.copy_(saved[n]) if n in saved else t for n, t in fresh.items()}

    def saved_statistics(self) -> tuple[dict[str, Tensor], dict[str, Any] | None]:
        """Return the statistics whose names files of version 1 hold too, and any others."""
        known = self._version_1_statistics or self.statistics
        older = {name: t for name, t in self.statistics.items() if name in known}
        newer = {
            name: t.to("cpu", copy=True) for name, t in self.statistics.items() if name not in known
        }
        return older, newer or None

    def restore_statistics(self, older: Any, newer: Any) -> None:
        """Undo `saved_statistics`, also for a file of version 1."""
        self.load_statistics((older or {}) | (newer or {}))

    def fits_auto(self, older: dict[str, Tensor], newer: dict[str, Tensor] | None) -> bool:
        """Whether this loss, under `auto`, could have saved these in this or an earlier release."""
        fresh, saved = self._fresh_statistics(self._auto_rule), older | (newer or {})
        needed = fresh.keys() & (fresh if newer else self._version_1_statistics or fresh)
        return all(name in saved and saved[name].shape == fresh[name].shape for name in needed)

    @property
    def run_state(self) -> SimpleNamespace:
        """What the buffers lack for a resume. Checkpointers look each key up as an attribute."""
        older, newer = self.saved_statistics()
        steps = 0 if self.clock is None else self.clock.read()
        own = {"iteration": torch.tensor(steps), "auto": torch.tensor(self.auto)}
        return SimpleNamespace(**older, **(newer or {}), **own)

    def state_without_run(self) -> dict[str, Tensor]:
        return {key: value for key, value in self.state_dict().items() if not key.startswith(_RUN)}

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        self._undo_narrowing()
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.clock is not None:
            state.update({prefix + _RUN + name: t for name, t in vars(self.run_state).items()})

    def _load_run(self, saved: dict[str, Tensor]) -> None:
        """The rule is the optimizer's choice, or the file's while there is no optimizer yet."""
        auto = bool(saved.pop("auto"))
        self.clock = self.clock or Clock()
        self.clock.set(int(saved.pop("iteration")))
        self.auto = self.auto if self._has_optimizer() else auto
        self.restore_statistics(None, saved if auto == self.auto else None)

    def _has_optimizer(self) -> bool:
        raise NotImplementedError

    @property
    def _rule(self) -> Rule:
        return self._auto_rule if self.auto else self._fixed_rule

    def _state(self) -> dict[str, Any]:
        return {**self._buffers, **self.statistics}

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return the buffers of a loss that has not been trained, like `like`."""
        state = self._rule.init(like)
        return {name: state[name] for name in self._buffer_names}

    def _fresh_statistics(self, rule: Rule) -> dict[str, Tensor]:
        return {n: t for n, t in rule.init(self.weights).items() if n not in self._buffer_names}

    def _placed(self, like: Tensor) -> None:
        """Make all else that depends on the device and dtype."""
        raise NotImplementedError

    def _adopt(self, values: Tensor) -> Tensor:
        """Move to the device of `values`, and return them in the precision of the weights."""
        self._undo_narrowing()
        device, dtype = self._place
        if values.dtype == dtype and values.device == device:
            return values
        if not values.is_floating_point():
            raise TypeError(f"losses must be real floating-point tensors, got {values.dtype}")
        if values.device != device or torch.promote_types(values.dtype, dtype) != dtype:
            compiling = torch.compiler.is_compiling()
            (torch.compiler.disable(self._move) if compiling else self._move)(values)
        return values.to(self._place[1])

    def _undo_narrowing(self) -> None:
        """FSDP 1 casts buffers by swapping their data, which no hook sees and `_wide` outlasts."""
        weights: Any = self._buffers["weights"]
        if weights.itemsize < 4 and "_wide" in vars(self):
            for name, wide in self._wide.items():
                self.get_buffer(name).data = wide.to(self.weights.device)
            self._remember_buffers()

    def _remember_buffers(self) -> None:
        self._wide = {name: buffer.detach() for name, buffer in self.named_buffers(recurse=False)}

    def _move(self, values: Tensor) -> None:
        with torch.inference_mode(False):
            if self.weights.is_meta:
                self.to_empty(device=values.device)
            self.to(values.device, torch.promote_types(values.dtype, self.weights.dtype))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # torch has no public way to exempt buffers from a parent's .half() or .bfloat16().
        def at_least_float32(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.element_size() < 4
            return tensor.to(result.device) if narrowed else result

        self._undo_narrowing()
        empty = self._on_meta()
        super()._apply(at_least_float32, recurse)
        self._fill_in(empty, self.weights.device)  # `to_empty` leaves garbage
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        self._undo_narrowing()
        saved = state.get(prefix + "weights")
        if saved is not None and saved.dtype == torch.float64:
            self.double()
        start = prefix + _RUN
        run = {key[len(start) :]: state.pop(key) for key in list(state) if key.startswith(start)}
        if run and not {"auto", "iteration"} <= run.keys():
            raise ValueError(f"the state dict's {start}* is damaged: it has only {sorted(run)}")
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if metadata.get("assign_to_params_buffers"):
            # The tensors are now the caller's own, and the state dict may have lacked some.
            real = [buffer.device for buffer in self.buffers() if not buffer.is_meta]
            self._buffers.update({name: buffer.clone() for name, buffer in self.named_buffers()})
            self._fill_in(self._on_meta(), real[0] if real else torch.device("cpu"))
        self._remember_buffers()
        if run and (saved is None or saved.shape == self.weights.shape):  # else torch raises
            self._load_run(run)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # transformers builds a model on the meta device, assigns garbage to what its files lack,
        # marks the rest, and then marks each module. It calls no reset_parameters.
        if name == _LOADED and self._built_on_meta and not self.weights.is_meta:
            lacking = [n for n, buffer in self.named_buffers() if not hasattr(buffer, _LOADED)]
            self._fill_in(lacking, self.weights.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_steps" not in state:
            migrate_loss(self)
        scored = vars(self).get("_scored", False)
        self._placed(self.weights)  # the helpers of another release may differ
        vars(self)["_scored"] = scored
        self._remember_buffers()

    def _on_meta(self) -> list[str]:
        return [name for name, buffer in self.named_buffers() if buffer.is_meta]

    def _fill_in(self, names: list[str], device: torch.device) -> None:
        """Give these buffers their starting values, and everything one device and dtype."""
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        like = torch.empty(self._size, dtype=dtype, device=device)
        in_place = vars(self).get("_place") == (like.device, dtype)
        if in_place and not names and all(buffer.dtype == dtype for buffer in self.buffers()):
            self._remember_buffers()
            return  # keep the addresses, which a captured graph may hold
        fresh = self._fresh_buffers(like) if names else {}
        for name, buffer in self.named_buffers():
            self._buffers[name] = fresh[name] if name in names else buffer.to(dtype)
        self._remember_buffers()
        self._built_on_meta &= like.is_meta
        self._place: tuple[torch.device, torch.dtype] = (like.device, dtype)
        kept = self.statistics and not any(tensor.is_meta for tensor in self.statistics.values())
        self.load_statistics(self.statistics if kept and not like.is_meta else None)
        self._placed(like)
