"""Turning the constructor's arguments into checked parameter groups."""

from typing import Any

from torch.optim import Optimizer

from .groups import Group, as_groups, complete, publish_weight, weight_at
from .wrapped import check_wrappable, check_wrapped


class GroupBuilder:
    """Holds each side's default options, for the first groups and for those added later."""

    def __init__(self, wrapped: Optimizer | None, min_defaults: Group, max_defaults: Group) -> None:
        self.wrapped = wrapped
        self.torch_defaults: Group = {"lr": min_defaults["lr"]}
        if wrapped is not None:
            check_wrappable(wrapped, min_defaults["lr"])
            # OneCycleLR and CyclicLR look in `defaults` for the momentum that they cycle.
            shared = wrapped.defaults.keys() & {"lr", "momentum", "betas"}
            self.torch_defaults |= {key: wrapped.defaults[key] for key in shared}
        self._defaults = {
            False: min_defaults | {"lr": self.torch_defaults["lr"]},
            True: max_defaults,
        }

    def first_groups(self, min_params: Any, max_params: Any) -> list[Group]:
        given = as_groups(min_params, False) if self.wrapped is None else self.wrapped.param_groups
        groups: list[Group] = []
        for name, side in (("min_params", given), ("max_params", as_groups(max_params, True))):
            for group in side:
                groups.append(self._checked(group, groups, r=1))
            if not any(group["params"] or "loss" in group for group in groups[-len(side) :]):
                raise ValueError(f"{name} is empty")
        # Only now that all is well, share the wrapped optimizer's own dicts.
        for index, group in enumerate(given if self.wrapped is not None else []):
            group.clear()
            group.update(groups[index])
            groups[index] = group
        return groups

    def later_group(self, given: Any, taken: list[Group], r: int) -> Group:
        if not isinstance(given, dict):
            raise TypeError(f"param_group must be a dict, got {type(given).__name__}")
        group = self._checked(given, taken, r)
        if self.wrapped is not None and not group["maximize"]:
            self.wrapped.add_param_group(group)
        return group

    def _checked(self, given: Group, taken: list[Group], r: int) -> Group:
        group = dict(given)
        complete(group, self._defaults[bool(group.get("maximize"))], taken)
        publish_weight(group, weight_at(group, r))
        if self.wrapped is not None and not group["maximize"]:
            check_wrapped(self.wrapped, group)
            return group
        for key in ("momentum", "weight_decay", "betas"):
            if group.get(key):
                raise ValueError(
                    f"{key}={group[key]} would be ignored: it needs a torch optimizer as min_params"
                )
        if "betas" in self.torch_defaults:
            group["betas"] = self.torch_defaults["betas"]
        return group
