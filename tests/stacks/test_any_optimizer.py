"""One contract for every optimizer as the min side: with fixed weights, it is as if bare."""

import copy
from functools import partial

import bitsandbytes
import pytest
import pytorch_optimizer
import schedulefree
import timm.optim
import torch
from torch import optim

from hibsa_torch import HiBSA, RobustLoss
from tests.helpers import assert_near, leaf, through_disk

pytestmark = pytest.mark.filterwarnings("ignore:this RobustLoss is being trained on")  # when bare

TORCHS = {
    name: kind
    for name, kind in vars(optim).items()
    if isinstance(kind, type) and name not in ("Optimizer", "LBFGS")
}
OTHERS = {
    "timm Lookahead": lambda p: timm.optim.Lookahead(optim.Adam(p, 0.01), k=3),
    "timm Mars, which has a gamma": timm.optim.Mars,
    "timm Lamb, which clips over all groups": timm.optim.Lamb,
    "timm MADGRAD": timm.optim.MADGRAD,
    "timm Adafactor, which has no lr": timm.optim.Adafactor,
    "schedule-free AdamW": schedulefree.AdamWScheduleFree,
    "schedule-free wrapper": lambda p: schedulefree.ScheduleFreeWrapper(optim.SGD(p, 0.01)),
    "8-bit AdamW": partial(bitsandbytes.optim.AdamW8bit, min_8bit_size=8),
    "Lookahead": lambda p: pytorch_optimizer.Lookahead(optim.Adam(p, 0.01), k=3),
    "Prodigy": pytorch_optimizer.Prodigy,
    "SM3, which has a beta": partial(pytorch_optimizer.SM3, beta=0.5),
    "Muon with AdamW": lambda groups: [optim.Muon(groups[:1]), optim.AdamW(groups[1:])],
}
KINDS = TORCHS | OTHERS


class Run:
    def __init__(self, name, wrapped):
        torch.manual_seed(0)
        self.tables = [torch.nn.Embedding(6, 4, sparse=name == "SparseAdam") for _ in range(2)]
        self.robust = RobustLoss(2).train(wrapped)
        inner = KINDS[name]([{"params": [table.weight]} for table in self.tables])
        self.inner = inner if isinstance(inner, list) else [inner]
        self.opts = [HiBSA(inner, self.robust, rho=0.0)] if wrapped else self.inner
        self.call("train")

    def call(self, method):
        return [getattr(opt, method)() for opt in self.opts if hasattr(opt, method)]

    def backward(self):
        self.call("zero_grad")
        rows = torch.arange(6)
        self.robust((self.tables[0](rows) * self.tables[1](rows)).sum(1) ** 2, rows % 2).backward()

    def go(self, steps, with_closure=False):
        for _ in range(steps):
            if with_closure:
                self.opts[0].step(self.backward)
            else:
                self.backward()
                self.call("step")
        return self

    def point(self):
        return torch.cat([table.weight for table in self.tables]).detach().clone()


@pytest.mark.parametrize("name", KINDS)
def test_equals_the_bare_optimizer_across_a_save_and_load(name):
    first, second = Run(name, wrapped=True).go(4), Run(name, wrapped=True)
    for source, target in zip(first.tables, second.tables, strict=True):
        target.load_state_dict(source.state_dict())
    second.opts[0].load_state_dict(through_disk(first.opts[0].state_dict()))
    bare = Run(name, wrapped=False)
    assert not torch.equal(bare.point(), bare.go(8).point())
    assert_near(first.go(4).point(), bare.point(), 0)
    assert_near(second.go(4).point(), bare.point(), 0)
    for run in (second, bare):
        run.call("eval")
    assert_near(second.point(), bare.point(), 0)


@pytest.mark.parametrize("name", OTHERS)
def test_a_closure_steps_it_once(name):
    assert_near(Run(name, True).go(5, with_closure=True).point(), Run(name, False).go(5).point(), 0)


@pytest.mark.parametrize("name", KINDS)
def test_its_state_dict_keeps_its_own_options_and_no_others(name):
    def options(run):
        saved = [inner.state_dict() for inner in run.go(2).inner]
        groups = [group for each in saved for group in each.get("param_groups", ())]
        return repr([sorted((k, v) for k, v in g.items() if k != "params") for g in groups])

    assert options(Run(name, True)) == options(Run(name, False))


def test_our_beta_and_its_beta_are_both_restored():
    def build(ours, theirs):
        return HiBSA(pytorch_optimizer.SM3([leaf([1.0])], beta=theirs), [leaf(0.0)], beta=ours)

    saved, fresh = build(2.0, 0.5).state_dict(), build(0.0, 0.0)
    fresh.load_state_dict(copy.deepcopy(saved))
    assert fresh.param_groups[0]["beta"] == 0.5
    assert fresh.state_dict() == saved


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: pytorch_optimizer.SAM(p, optim.SGD), "evaluates the loss itself"),
        (schedulefree.SGDScheduleFreeClosure, "evaluates the loss itself"),
        (lambda p: timm.optim.Lookahead(optim.LBFGS(p)), "LBFGS cannot"),
        (lambda p: HiBSA(p, [leaf(0.0)]), "a max side of its own"),
        (lambda p: [optim.SGD(p), optim.Adam(p)], "more than once"),
        (lambda p: [optim.SGD(p), leaf(0.0)], "a list of their own"),
    ],
)
def test_what_cannot_be_exact_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        HiBSA(build([leaf([1.0])]), RobustLoss(2))
