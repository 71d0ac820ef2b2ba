"""What a parameter group holds that is not plain data: its schedule, prox, surrogate and owner."""

import math
from collections import defaultdict
from typing import Any

from torch import Tensor

from .. import _callers as callers
from .._checks import fraction, non_negative
from .._clock import weight_on_device
from ..losses.weighted import WeightedLoss
from ..prox.base import check_prox
from ..schedules import DEFAULT_GAMMA, value_at
from ..updates import checked_inner_steps, damped
from . import wrappable
from .arguments import Options, checked_step, described, is_auto, without

# This removes the bias of the paper's pull towards zero, and keeps its damping.
DEFAULT_RECENTER = 0.02
# Under gamma="auto", y answers a new gradient with this many times its usual step. The pull to the
# centre then takes the surplus back, so that in the long run y moves as it would alone.
LEAD = 6.0

# By `maximize`: the names of the weight, the step and the side.
_NAMES = {False: ("beta", "lr", "min"), True: ("gamma", "rho", "max")}
# The keys by which a group is given each setting.
_KEYS = {
    False: {"beta": "schedule"},
    True: {"gamma": "schedule", "rho": "lr", "recenter": "recenter", "inner_steps": "inner_steps"},
}
_CODE = {"prox": "prox", "surrogate": "surrogate"}
_OF_CONSTRUCTOR = ("min_prox", "max_prox", "min_surrogate", "max_surrogate")
_OF_ALL_GROUPS = ("nonfinite", "distributed")
_ALL_KEYS = {*_KEYS[False], *_KEYS[True], *_CODE, *_OF_CONSTRUCTOR, *_OF_ALL_GROUPS}
_ASK_FOR_THE_PAPER = ("lr", "schedule", "recenter")
_OF_TORCH = ("momentum", "weight_decay", "betas")


class Block:
    """One block of x, or one part of y.

    Its group shows the settings that are numbers. Code is taken out, since trainers save groups.
    Building a block changes nothing until `show` is called.

    Args:
        options: the group, which for a wrapped optimizer is that optimizer's own dict.
        defaults: the settings for which the group has no key.
        r: the number of the latest or first step.

    Attributes:
        schedule: beta or gamma, as a number or a function of r.
        weight: its value in the latest step.
        theirs: the keys that are the wrapped optimizer's options, whatever they mean to us.
        own_maximize: what the wrapped optimizer had under "maximize", or None.
        auto: whether the optimizer asks its loss for `rho="auto"`.
        is_default: whether it does so only because it was given no setting. A file's then count.
        state: each tensor's centre and master copy.
    """

    schedule: Any
    weight: Any
    prox: Any
    surrogate: Any
    recenter, inner_steps, has_moved = 0.0, 1, False

    def __init__(
        self,
        options: Options,
        maximize: bool,
        defaults: Options,
        r: int,
        optimizer: Any = None,
        loss: WeightedLoss | None = None,
    ) -> None:
        self.options, self.maximize, self.optimizer, self.loss = options, maximize, optimizer, loss
        self.weight_name, self.step_name, self.side_name = _NAMES[maximize]
        wraps = optimizer is not None
        self.theirs = frozenset(wrappable.defaults_of(optimizer) if wraps else ())
        self.own_maximize = options.get("maximize") if wraps else None
        self.state: dict[Any, Any] = defaultdict(dict)
        self._shown: Options = {}
        given = without(options, "maximize")
        own = self._settings_in(given)
        settings = defaults | own
        if loss is not None and is_auto(settings["schedule"]):  # which rho="auto" implies
            if not (settings["lr"] is None or is_auto(settings["lr"])):
                raise ValueError(f"a loss with rho={settings['lr']} needs a number for gamma")
            settings["schedule"] = None
        if wraps and maximize and settings["recenter"] and settings["schedule"] is None:
            raise ValueError(
                f"recenter={settings['recenter']} alone would do nothing: a wrapped optimizer "
                "has no pull by default. Pass gamma='auto'"
            )
        self.is_default = loss is not None and loss.takes_auto(settings["prox"])
        self.is_default &= all(settings.get(name) is None for name in _ASK_FOR_THE_PAPER)
        settings = _completed(settings, wraps, loss) if maximize else settings
        rate = settings.pop("lr", None)
        self.auto = loss is not None and (self.is_default or is_auto(rate))
        if not wraps:  # schedulers need a number to work on, which under "auto" nothing reads
            options["lr"] = 1.0 if self.auto else checked_step(self.step_name, rate)
        elif "rho" in given and "rho" not in self.theirs:
            settings["lr"] = rate
        self._refuse_under_auto(own, self.auto)
        self.take(self.checked(settings, r))
        self._numbers = ("gamma", "recenter", "inner_steps") if maximize else ("beta",)
        ours = _ALL_KEYS - self.theirs - set(self._numbers)
        self._taken_out = frozenset(ours if wraps or maximize else {*ours, "momentum", "betas"})

    @property
    def params(self) -> list[Tensor]:
        return self.options["params"]

    def tensors(self) -> list[Tensor]:
        """Return the values that the group stands for."""
        return self.params if self.loss is None else [self.loss.weights]

    def describe(self, index: int) -> str:
        return described(self.options, index, self.tensors()[index], self.maximize)

    @property
    def leads(self) -> bool:
        """Whether it has `gamma="auto"`."""
        return isinstance(self.schedule, str)

    @property
    def pull(self) -> float:
        """Under `gamma="auto"`, the share of its way to the centre that y goes in a step."""
        return (LEAD - 1) * self.recenter / (1 - self.recenter)

    def rates(self, r: Any) -> tuple[Any, Any]:
        """Return the damped step length of iteration r, and its beta or gamma."""
        weight = self.schedule
        rate: Any = self.options.get("lr")
        if self.loss is not None and self.loss.auto:
            return None, self.weight
        if self.optimizer is not None and self.prox is None and weight == 0:
            return None, weight  # its lr may be None, or a tensor that is costly to read
        if self.auto:
            raise RuntimeError("this loss now belongs to an optimizer with a number for rho")
        if isinstance(weight, str):
            is_known = not isinstance(r, Tensor)
            return LEAD * (non_negative(self.step_name, rate) if is_known else rate), self.weight
        if isinstance(r, Tensor):
            weight = weight_on_device(self.weight_name, weight, r)
        else:
            weight = weight if type(weight) is float else value_at(self.weight_name, weight, r)
            if not (type(rate) is float and 0 <= rate < math.inf):
                rate = non_negative(self.step_name, rate)
        return damped(rate, weight), weight

    def settings(self) -> Options:
        names = ("schedule", "prox", "surrogate", "recenter", "inner_steps")
        return {name: getattr(self, name) for name in names}

    def checked(self, changes: Options, r: int) -> Options:
        """Return all settings with these changes, or raise."""
        new = (self.settings() if "schedule" in vars(self) else {}) | changes
        if new["surrogate"] is not None and not callable(new["surrogate"]):
            raise TypeError(f"a surrogate must be callable, got {new['surrogate']!r}")
        if self.maximize and self.loss is None and is_auto(new["schedule"]):
            new["weight"] = "auto"
            if new["surrogate"] is not None:
                raise ValueError("gamma='auto' acts on a gradient step, not on a max_surrogate")
            if not 0 < fraction("recenter", new["recenter"]) <= 1 / LEAD:
                raise ValueError(
                    f"gamma='auto' needs a recenter above 0 and at most 1 / {LEAD:g}, such as "
                    f"{DEFAULT_RECENTER}, got {new['recenter']}"
                )
        elif "schedule" in changes:
            new["weight"] = value_at(self.weight_name, new["schedule"], r)
            if isinstance(new["schedule"], int | float):
                new["schedule"] = new["weight"]
        if "lr" in changes:
            new["lr"] = checked_step(self.step_name, new["lr"])
        if self.maximize:
            new["recenter"] = fraction("recenter", new["recenter"])
            new["inner_steps"] = checked_inner_steps(new["inner_steps"], new["surrogate"])
        if self.loss is not None and (new["surrogate"] is not None or new["inner_steps"] != 1):
            name = type(self.loss).__name__
            raise ValueError(f"{name} is linear in y: its y-update is already exact")
        if self.optimizer is not None:
            wrappable.check_settings(self.optimizer, self.options, new, self.maximize)
        check_prox(f"{self.side_name}_prox", new["prox"], self.tensors())
        return new

    def take(self, settings: Options) -> None:
        """Adopt what `checked` has returned."""
        if is_auto(settings["schedule"]) and not is_auto(vars(self).get("schedule", "auto")):
            for param in (param for param in self.params if "center" in self.state.get(param, ())):
                self.state[param]["center"].copy_(param.detach())
        vars(self).update(without(settings, "lr"))
        if "lr" in settings:
            self.options["lr"] = settings["lr"]

    def show(self) -> None:
        """Make the group hold our numbers, and no code."""
        options = self.options
        for key in self._taken_out - set(_OF_TORCH):
            options.pop(key, None)
        numbers = (self.weight, self.recenter, self.inner_steps)
        ours = {k: v for k, v in zip(self._numbers, numbers, strict=False) if k not in self.theirs}
        if self.optimizer is None:
            ours["weight_decay"] = 0.0  # lr monitors read it from every group
        if self.loss is not None:
            ours["loss"] = type(self.loss).__name__
        options.update(ours, maximize=self.maximize)
        self._shown = ours | {"maximize": self.maximize, "params": options["params"]}

    def show_weight(self, weight: Any) -> None:
        """On the device the weight keeps its address, so that a graph's replay updates it."""
        own = self.weight
        if isinstance(own, Tensor) and getattr(weight, "device", own.device) == own.device:
            own.fill_(weight)
            return
        self.weight = weight.clone() if isinstance(weight, Tensor) else weight
        if self.weight_name in self._shown:
            self.options[self.weight_name] = self._shown[self.weight_name] = self.weight

    def as_its_own(self, options: Options) -> Options:
        """Return a copy of the group as the wrapped optimizer would have it without us."""
        own = {} if self.own_maximize is None else {"maximize": self.own_maximize}
        return without(options, *(self._shown.keys() - {"params"})) | own

    def read(self) -> None:
        """Adopt or refuse what has been written into the group."""
        options, written = self.options, {}
        for key, shown in self._shown.items():
            if options.get(key) is not shown:
                written[key] = options.get(key, shown)
        if not self._taken_out.isdisjoint(options):
            written |= {key: options[key] for key in self._taken_out if key in options}
        if written:
            self._adopt(written)

    def _adopt(self, written: Options) -> None:
        for key in ("maximize", "loss"):
            if key in written and written.pop(key) != self._shown[key]:
                raise ValueError(f"a group's {key!r} cannot change; add a new group instead")
        old, new = self._shown["params"], written.pop("params", self.params)
        if old and set(map(id, new)).isdisjoint(map(id, old)):
            callers.refuse_deepspeed()
        # A number that is only written back does not replace the schedule that gave it.
        for key in written.keys() & self._shown.keys():
            if not callable(written[key]) and written[key] == self._shown[key]:
                del written[key]
        changes = self._settings_in(written)
        if is_auto(changes.get("schedule")) and not self.recenter:
            changes.setdefault("recenter", DEFAULT_RECENTER)
        self._refuse_under_auto(changes, self.loss is not None and self.loss.auto)
        self.take(self.checked(changes, r=1))
        self.show()
        if self.loss is not None and "prox" in changes:
            self.loss.max_prox = self.prox

    def _settings_in(self, given: Options) -> Options:
        keys = _KEYS[self.maximize] | _CODE | ({"lr": "lr"} if self.optimizer is None else {})
        settings: Options = {}
        for key, value in given.items():
            if key in self.theirs:
                continue
            if reason := _refusal(key, value, self.maximize, self.optimizer):
                raise ValueError(reason)
            if keys.get(key) in settings:
                raise ValueError("a group has both rho and lr, which are the same option")
            if key in keys:
                settings[keys[key]] = value
        return settings

    def _refuse_under_auto(self, settings: Options, auto: bool) -> None:
        names = {"schedule": "gamma", "recenter": "recenter", "lr": "rho"}
        for name in names.keys() & settings.keys() if auto else ():
            if not (name == "lr" and is_auto(settings[name])):
                raise ValueError(
                    f"{names[name]}={settings[name]!r} would be ignored, since rho='auto' chooses "
                    "its own. Build the optimizer with a number for rho"
                )


def without_refused(options: Options, maximize: bool, optimizer: Any) -> Options:
    """Return a stored group without the keys that its release ignored and this one refuses."""
    theirs = () if optimizer is None else wrappable.defaults_of(optimizer)
    refused = (key for key, value in options.items() if _refusal(key, value, maximize, optimizer))
    return without(options, *(key for key in refused if key not in theirs))


def _refusal(key: str, value: Any, maximize: bool, optimizer: Any) -> str | None:
    if key in (*_KEYS[not maximize], *_OF_ALL_GROUPS):
        return f"{key}={value!r} is no option of a {_NAMES[maximize][2]} group"
    if key in _OF_CONSTRUCTOR:
        return f"in a group, write {key[4:]!r} for {key!r}"
    if key in _OF_TORCH and optimizer is None and value:
        return f"{key}={value} would be ignored: it needs a torch optimizer as min_params"
    return None


def _completed(settings: Options, wraps: bool, loss: WeightedLoss | None) -> Options:
    """Return a max block's settings, with defaults for those that are None."""
    defaults = {"schedule": 0.0 if wraps else DEFAULT_GAMMA, "recenter": 0.0}
    if loss is not None:
        defaults |= loss.group_defaults
    elif is_auto(settings["schedule"]) or (not wraps and settings["schedule"] is None):
        defaults["recenter"] = DEFAULT_RECENTER
    return settings | {name: defaults[name] for name in defaults if settings.get(name) is None}
