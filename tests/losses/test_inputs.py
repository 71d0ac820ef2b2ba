"""Every form of one batch has group means of 2 and 6, and so a loss of 4."""

import numpy as np
import pytest
import torch

from hibsa_torch import HiBSA, RobustLoss
from tests.helpers import assert_near, leaf

NAN, IDS, FLAT = float("nan"), [0, 0, 1], [1.0, 3.0, 6.0]
ROWS = [[0.0, 2.0], [3.0, 3.0], [5.0, 7.0]]
FORMS = {
    "a list": (FLAT, {"groups": IDS}),
    "a list of tensors": (FLAT, {"groups": list(torch.tensor(IDS))}),
    "big-endian unsigned": (FLAT, {"groups": np.array(IDS, ">u2")}),
    "booleans": (FLAT, {"groups": torch.tensor(IDS).bool()}),
    "names": (FLAT, {"groups": ["a", "a", "b"]}),
    "an array of names": (FLAT, {"groups": np.array(["a", "a", "b"])}),
    "a column of losses": ([[v] for v in FLAT], {"groups": IDS}),
    "a column of ids": (FLAT, {"groups": torch.tensor(IDS)[:, None]}),
    "sequences": (ROWS, {"groups": IDS}),
    "sequences, a column of ids": (ROWS, {"groups": [[0], [0], [1]]}),
    "padding": ([[1.0, 3.0], [6.0, NAN]], {"groups": [[0, 0], [1, -100]]}),
    "an unknown group": ([*FLAT, 99.0], {"groups": ["a", "a", "b", None]}),
    "a mask": ([[1.0, 3.0], [6.0, NAN]], {"groups": [0, 1], "sample_weights": [[1, 1], [1, 0]]}),
    "sample weights": ([1.0, 5.0, 6.0], {"groups": IDS, "sample_weights": [0.3, 0.1, 7.0]}),
    "overlap": ([-1.0, 5.0, 7.0, NAN], {"membership": [[1, 0], [1, 1], [0, 1], [0, 0]]}),
    "a matrix as groups": (FLAT, {"groups": torch.eye(2)[IDS].bool()}),
    "membership of sequences": (ROWS, {"membership": np.eye(2)[IDS]}),
    "means": ([2.0, 6.0], {"counts": [2, 1]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("training", [False, True])
def test_forms(form, training):
    losses, robust = leaf(FORMS[form][0]), RobustLoss(["a", "b"]).train(training)
    loss = robust(losses, **FORMS[form][1])
    loss.backward()
    assert_near(loss, 4.0)
    assert_near(losses.grad.sum(), 1.0)
    assert_near((losses.grad * losses.nan_to_num()).sum(), 4.0)


@pytest.mark.parametrize("form", [name for name in FORMS if "groups" in FORMS[name][1]])
def test_a_plan_takes_the_same_forms(form):
    losses, options = leaf(FORMS[form][0]), FORMS[form][1]
    robust, weights = RobustLoss(["a", "b"]), options.get("sample_weights")
    robust.plan([options["groups"]] * 2, [losses] * 2, sample_weights=weights and [weights] * 2)
    assert_near(robust(losses, **options), 4.0)


@pytest.mark.parametrize("length", [1, 2, 5])
def test_a_plan_takes_a_membership_matrix_for_sequences_of_any_length(length):
    losses, matrix = leaf(FLAT)[:, None].expand(3, length), torch.eye(2)[IDS]
    robust = RobustLoss(2)
    robust.plan([matrix], [losses])
    assert_near(robust(losses, membership=matrix), 4.0)


def test_group_losses_as_a_list_or_a_dict():
    a, b, robust = leaf(2.0), leaf([6.0]), RobustLoss(["a", "b"])
    opt = HiBSA([a, b], robust, lr=0.0, rho=0.0)
    for losses in ([a, b], {"b": b, "a": a}, [a, 6.0]):
        assert_near(opt.step(lambda losses=losses: robust(losses)), 4.0)
    assert_near(robust.eval()({"b": b}), 6.0)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5, 3), {"groups": IDS}, "transpose"),
        ((6,), {"groups": [IDS, IDS]}, "same shape"),
        ((4, 5), {"groups": IDS}, "each of the 4 samples"),
        ((4,), {"groups": 1}, "tensor, array or list"),
        ((4,), {"groups": [1]}, "each of the 4 samples"),
        ((3,), {"groups": [[0, 1]] * 3}, "membership="),
        ((3,), {"groups": ["a", "a", "c"]}, "unknown group 'c'"),
        ((3,), {"groups": IDS, "sample_weights": [1, -1, 1]}, "non-negative and finite, got -1"),
        ((3,), {"membership": np.ones((2, 3))}, "2 columns"),
        ((3,), {"groups": IDS, "scores": FLAT}, r"pair \(scores, groups\)"),
        ((2,), {"sample_weights": [1, 1]}, "need groups"),
    ],
)
def test_refusals_name_the_cause(shape, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustLoss(["a", "b"])(torch.ones(shape, requires_grad=True), **options)


def test_an_ignored_sample_may_first_come_late():
    robust, losses = RobustLoss(2), torch.tensor([1.0, 3.0, 8.0])
    for groups, expected in (([0, 0, 1], 5.0), ([0, -100, 1], 4.5), ([0, 1, 1], 3.25)):
        assert robust(losses, torch.tensor(groups)).item() == pytest.approx(expected)
