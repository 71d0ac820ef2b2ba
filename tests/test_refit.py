import pytest
import torch
from torch.nn.utils import parametrizations, prune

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
    with pytest.raises(ValueError, match=r"no sample has the classes \[2\]"):
        refit_head(torch.nn.Linear(4, 3), features, labels, groups)


@pytest.mark.parametrize("sharpness", [1, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_rows_do_not_replace_the_best_head(seed, sharpness):
    torch.manual_seed(seed)
    centres, head, labels = (
        0.5 * torch.randn(10, 64),
        torch.nn.Linear(64, 10),
        torch.arange(100) % 10,
    )
    head.weight.data, head.bias.data = sharpness * centres, -sharpness * centres.square().sum(1) / 2
    refit = refit_head(head, centres[labels] + torch.randn(100, 64), labels, labels)
    assert refit.penalty == torch.inf
    assert head.weight.equal(sharpness * centres)


@pytest.mark.parametrize("wrap", [lambda layer: layer, parametrizations.weight_norm])
def test_wide_features_of_which_most_are_dead(wrap):
    torch.manual_seed(0)
    labels, features = torch.arange(60) % 2, torch.randn(60, 600).relu() * (torch.rand(600) < 0.15)
    features[:, :5] = 6 * labels[:, None] + torch.rand(60, 5)
    head = wrap(torch.nn.Linear(600, 2))
    assert refit_head(head, features, labels, labels).worst_accuracy > 0.9
    assert head(features).argmax(1).equal(labels)


@pytest.mark.host_only
@pytest.mark.parametrize(
    "wrap", [parametrizations.orthogonal, lambda x: prune.identity(x, "weight")]
)
def test_a_layer_that_cannot_hold_the_new_weights_is_left_alone(wrap):
    torch.manual_seed(0)
    head, (features, labels, groups) = wrap(torch.nn.Linear(4, 2)), shortcut_data(300, 0.5)
    before = head(features)
    with pytest.raises(ValueError, match="computed from other parameters"):
        refit_head(head, features, labels, groups)
    assert head(features).equal(before)
