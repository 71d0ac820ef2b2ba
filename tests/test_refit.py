import pytest
import torch

from hibsa_torch import refit_head
from tests.helpers import assert_near


def shortcut_data(size, agrees, classes=2):
    """One feature tells the class roughly, and a clean one tells an attribute that often agrees."""
    labels = torch.randint(classes, (size,))
    attribute = torch.where(torch.rand(size) < agrees, labels, torch.randint(classes, (size,)))
    core, shortcut = (torch.eye(classes)[ids] for ids in (labels, attribute))
    features = torch.cat([core + 0.4 * torch.randn(size, classes), shortcut], 1)
    return features, labels, 2 * labels + (attribute == labels)


def worst_accuracy(predicted, labels, groups):
    return min((predicted == labels)[groups == g].float().mean() for g in groups.unique())


@pytest.mark.parametrize(("classes", "logits", "bias"), [(2, 2, True), (2, 1, True), (5, 5, False)])
def test_it_nears_the_rule_that_ignores_the_shortcut(classes, logits, bias):
    head = torch.nn.Linear(2 * classes, logits, bias)
    refit_head(head, *shortcut_data(10_000, 0.8, classes))
    features, *truth = shortcut_data(20_000, 0.0, classes)
    predicted = head(features).argmax(1) if logits > 1 else head(features)[:, 0] > 0
    best = worst_accuracy(features[:, :classes].argmax(1), *truth)
    assert worst_accuracy(predicted, *truth) > best - 0.04


def test_the_features_units_and_ignored_rows_do_not_matter():
    features, labels, groups = shortcut_data(300, 0.8)
    plain, moved = (torch.nn.Linear(size, 2).double() for size in (4, 5))
    refit_head(plain, features, labels, groups)
    others = torch.cat([features.double() * torch.logspace(-3, 3, 4) + 5, torch.ones(300, 1)], 1)
    padded = torch.cat([others, torch.full((1, 5), torch.nan)])
    refit_head(moved, padded.numpy(), [*labels.tolist(), -100], [*map(str, groups), None])
    assert_near(moved(others).softmax(1), plain(features.double()).softmax(1), 0.02)


def test_bad_input_leaves_the_layer_alone():
    head, (features, labels, groups) = torch.nn.Linear(4, 2), shortcut_data(30, 0.5)
    before = head.weight.clone()
    with pytest.raises(ValueError, match="from 0 to 1, got 2"):
        refit_head(head, features, labels + 1, groups)
    with pytest.raises(ValueError, match=r"\(samples, 4\), got \(30, 3\)"):
        refit_head(head, features[:, 1:], labels, groups)
    with pytest.raises(ValueError, match="row 7 of the features is not finite"):
        refit_head(head, features.index_fill(0, torch.tensor(7), torch.inf), labels, groups)
    assert head.weight.equal(before)
    with pytest.warns(UserWarning, match=r"no sample has the classes \[2\]"):
        refit_head(torch.nn.Linear(4, 3), features, labels, groups)
