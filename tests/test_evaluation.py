import math

import pytest
import torch

from hibsa_torch import GroupMeans


@pytest.mark.parametrize("size", [1, 7, 100])
def test_the_means_do_not_depend_on_the_batches(size):
    values, groups, means = torch.randn(100), torch.randint(3, (100,)), GroupMeans(4)
    for rows in torch.randperm(100).split(size):
        means.update(values[rows], groups[rows])
    expected = [values[groups == group].double().mean().item() for group in range(3)]
    found = means.compute("val/")
    assert [found[f"val/{group}"] for group in range(3)] == pytest.approx(expected, abs=1e-14)
    assert math.isnan(found["val/3"])
    assert (found["val/worst"], found["val/mean"]) == pytest.approx(
        (max(expected), sum(expected) / 3)
    )


def test_a_sample_with_an_index_counts_once_with_its_tokens():
    means, tokens = GroupMeans(["a", "b"]), torch.tensor([[1.0, 3], [5, 100], [7, 7]])
    mask, groups = torch.tensor([[1, 1], [1, 0], [1, 1]]), ["a", "a", "b"]
    means.update(tokens, groups, sample_weights=mask, index=[0, 1, 2])
    means.update(tokens[1:2], groups[1:2], sample_weights=mask[1:2], index=[1])
    assert means.compute() == {"a": 3, "b": 7, "worst": 7, "mean": 5}
    means.reset()
    assert math.isnan(means.compute()["worst"])


def test_a_value_that_is_not_finite_shows_in_the_worst():
    means = GroupMeans(2)
    means.update([1.0, math.nan], [0, 1])
    assert math.isnan(means.compute()["worst"])


def test_marks_of_right_and_wrong_need_a_direction():
    marks, groups = torch.tensor([True, True, True, False]), [0, 0, 1, 1]
    with pytest.raises(ValueError, match="higher_is_better=True"):
        GroupMeans(2).update(marks, groups)
    means = GroupMeans(2)
    means.update(marks.float(), groups)
    with pytest.raises(ValueError, match="higher_is_better=True"):
        means.compute()
    for means.higher_is_better, worst in ((True, 0.5), (False, 1.0)):
        assert means.compute()["worst"] == worst
