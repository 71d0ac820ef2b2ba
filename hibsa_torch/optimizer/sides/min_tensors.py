"""Plain tensors as the min side: the paper's x-update (12), one group after the other."""

import copy

from .. import arguments
from ..groups import Group, MinGroup, Options
from ..moves import Descent, Moves
from ..saving.shared_state import State, mark_stateless
from ..saving.state_format import Record, replace_options
from .base import MinSide, Step


class MinTensors(MinSide):
    def __init__(self, state: State, given: list[Options], defaults: Options) -> None:
        super().__init__(state)
        self.defaults = {"lr": arguments.checked_step("lr", defaults["lr"])}
        self._other_defaults = defaults
        for options in given:
            self.add(options, self.groups, r=1)

    def add(self, given: Options, taken: list[Group], r: int) -> None:
        defaults = self._other_defaults | {"lr": self.defaults["lr"]}
        options = arguments.with_defaults(given, defaults, maximize=False)
        options |= arguments.listed(options["params"])
        options["lr"] = arguments.checked_step("lr", options["lr"])
        code = [options.pop(key) for key in ("beta", "prox", "surrogate")]
        group = MinGroup(options, code[0], code[1], code[2], r)
        arguments.check_tensors(group, taken)
        self.groups.append(group)

    def blocks(self, per_batch: bool) -> list[list[Group]]:
        return [[group] for group in self.groups]

    def plan(self, block: list[Group], iteration: Step, moves: Moves) -> None:
        for group in block:
            params, gradients = [], []
            for param in group.params:
                gradient = param.grad
                if gradient is not None:
                    params.append(param)
                    gradients.append(gradient)
            if not params:
                continue
            if group.surrogate is None:
                step = iteration.rates[group][0]
                moves.descents.append(Descent(params, gradients, step, group.prox))
            else:
                moves.writes.append((params, iteration.solve(group, params, params)))

    def create_state(self) -> None:
        """There is none."""

    def complete_state(self) -> None:
        mark_stateless(self.params(), self.state)

    def kind(self, group: Group) -> str:
        return "min"

    def check(self, records: dict[Group, Record]) -> None:
        for group in self.groups:
            arguments.checked_step("lr", records[group].options["lr"])

    def load(self, records: dict[Group, Record]) -> None:
        for group in self.groups:
            replace_options(group, records[group].options)
            for param, entry in zip(group.params, records[group].entries, strict=True):
                self.state.pop(param, None)
                if entry is not None:
                    self.state[param] = copy.deepcopy(entry)
