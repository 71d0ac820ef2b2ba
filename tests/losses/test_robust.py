import copy

import pytest
import torch

from hibsa_torch import HiBSA, RobustLoss, prox
from hibsa_torch.prox.simplex import onto_simplex
from tests.helpers import (
    assert_near,
    assert_same_model,
    assert_same_run,
    batches,
    leaf,
    plain_loop,
    robust_setup,
    sample_losses,
    small_model,
    through_disk,
)

DOUBLE = torch.float64


def group_means(model, batch):
    losses = sample_losses(model, batch)
    return torch.stack([losses[batch[2] == group].mean() for group in range(3)])


@pytest.mark.parametrize("operator", [prox.Simplex(), prox.CappedSimplex(0.4), prox.KLPull(1.0)])
@pytest.mark.parametrize("form", ["samples", "groups", "blocks"])
def test_iterates_equal_the_closure_form(operator, form):
    (batch,) = batches(1, DOUBLE)
    options = {"lr": 0.05, "rho": 0.2, "beta": lambda r: r, "recenter": 0.2, "max_prox": operator}
    model, twin, robust, y = (
        small_model(DOUBLE),
        small_model(DOUBLE),
        RobustLoss(3),
        leaf([1 / 3] * 3),
    )

    def blocks(net):
        layers = (net[0], net[2]) if form == "blocks" else (net,)
        return [{"params": layer.parameters()} for layer in layers]

    opt, reference = HiBSA(blocks(model), robust, **options), HiBSA(blocks(twin), [y], **options)
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(o, 0.9) for o in (opt, reference)]
    for _ in range(12):
        if form == "blocks":
            opt.step(lambda: robust(group_means(model, batch)))
        elif form == "samples":
            plain_loop(model, robust, opt, [batch])
        else:
            opt.zero_grad()
            robust(group_means(model, batch)).backward()
            opt.step()
        assert_near(robust.weights, y)  # the y that this x-step used
        reference.step(lambda: y @ group_means(twin, batch))
        assert_same_model(model, twin, 1e-12)
        for scheduler in schedulers:
            scheduler.step()
    gap = opt.stationarity_gap(lambda: robust(group_means(model, batch)))
    assert_near(gap, reference.stationarity_gap(lambda: y @ group_means(twin, batch)))


def test_value_is_the_weighted_sum_of_unequal_groups_means(device):
    losses = torch.tensor([1.0, 2.0, 3.0, 10.0], device=device, requires_grad=True)
    loss = RobustLoss(2)(losses, torch.tensor([0, 0, 0, 1], dtype=torch.uint8))
    loss.backward()
    assert loss.item() == 6.0
    assert_near(losses.grad, [1 / 6] * 3 + [1 / 2], 1e-7)


def test_only_step_moves_the_weights():
    data = batches(4)
    model, robust, opt = robust_setup()
    for batch in data:
        loss = robust(sample_losses(model, batch), batch[2])
        opt.zero_grad()  # after the forward pass, as Lightning has it
        loss.backward()
        robust(100 * sample_losses(model, data[0]), batch[2])
        with torch.inference_mode():
            robust(sample_losses(model, data[1]), batch[2])
        opt.stationarity_gap(lambda: robust(sample_losses(model, data[2]), data[2][2]))
        opt.step()
    assert_same_run((model, robust, opt), plain_loop(*robust_setup(), data))


def run_on_losses(stream, groups=3, operator=None, **options):
    robust = RobustLoss(groups, operator, **options)
    opt = HiBSA([leaf(0.0)], robust, rho=0.05)
    for losses, ids in stream:
        loss = robust(leaf(losses), torch.tensor(ids, dtype=torch.long))
        loss.backward()
        assert loss.isfinite()
        opt.step()
    return robust.weights


FULL, PARTIAL = ([1.0, 1.1, 1.2], [0, 1, 2]), ([1.0, 1.1], [0, 1])


def test_an_absent_group_counts_with_its_last_loss():
    assert_near(run_on_losses([FULL] + [PARTIAL] * 99), run_on_losses([FULL] * 100))


def test_a_group_not_yet_seen_keeps_a_weight():
    assert run_on_losses([([1.0, 3.0], [0, 1])] * 99)[2] > 0.1


@pytest.mark.parametrize("first", [FULL, PARTIAL])
@pytest.mark.parametrize("operator", [None, prox.CappedSimplex(0.55), prox.KLPull(0.1)])
@pytest.mark.parametrize("floor", [0.0, 0.5])
def test_a_group_that_stays_away_is_as_if_it_did_not_exist(first, operator, floor):
    stream = [PARTIAL] * 1000
    weights = run_on_losses([first, *stream], 3, operator, floor=floor)
    assert_near(weights, [*run_on_losses([PARTIAL, *stream], 2, operator, floor=floor), 0], 1e-5)


def test_a_group_that_returns_gets_its_weight_back():
    weights = run_on_losses([FULL] + [PARTIAL] * 300 + [FULL] * 1200)
    assert_near(weights, run_on_losses([FULL] * 1501), 1e-3)


@pytest.mark.parametrize("operator", [None, lambda v, step: onto_simplex(v)])
def test_the_floor_is_the_documented_prox(operator):
    stream = [(torch.rand(4).tolist(), [0, 1, 2, 3])] * 60
    by_hand = run_on_losses(stream, 4, lambda v, step: 0.15 + prox.Simplex(0.4)(v - 0.15))
    assert_near(by_hand.min(), 0.15)
    assert_near(run_on_losses(stream, 4, operator, floor=0.6), by_hand)


def test_one_group_a_batch_still_finds_the_worst():
    assert run_on_losses([([1.0], [0]), ([3.0], [1])] * 50, groups=2).tolist() == [0, 1]


def test_an_empty_batch_changes_nothing():
    assert_near(run_on_losses([([], [])] * 3), [1 / 3] * 3)


def test_counts_mark_absent_groups_even_with_nan_means():
    means = leaf([2.0, float("nan")])
    loss = RobustLoss(2)(means, counts=torch.tensor([5, 0]))
    loss.backward()
    assert_near(loss, 2.0)
    assert_near(means.grad, [0.5, 0.0])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, DOUBLE], ids=str)
def test_the_optimizer_state_alone_carries_the_weights(dtype):
    data = batches(8, dtype)
    first, second = plain_loop(*robust_setup(dtype), data[:4]), robust_setup(dtype)
    second[0].load_state_dict(first[0].state_dict())
    second[2].load_state_dict(through_disk(first[2].state_dict()))
    whole = plain_loop(*robust_setup(dtype), data)
    assert_same_run(plain_loop(*second, data[4:]), whole)
    assert_same_run(plain_loop(*copy.deepcopy(first), data[4:]), whole)


def test_casting_a_parent_to_bfloat16_spares_the_weights():
    robust = RobustLoss(3)
    torch.nn.Sequential(robust).bfloat16()
    assert torch.equal(robust.weights, torch.full((3,), 1 / 3))


@pytest.mark.host_only
@pytest.mark.parametrize(
    ("losses", "groups", "message"),
    [
        ([1.0, 2.0], [0, 3], "group id 3 is out of range for num_groups=3"),
        ([1.0, 2.0], [-1, 0], "group id -1"),
        ([1.0, 2.0], [-101, 0], "group id -101"),
        ([1.0, 2.0], [99999, 0], "group id 99999"),
        ([1.0, 2.0], [0.0, 1.0], "must be integers"),
        (1.0, [0, 1], "reduction='none'"),
        ([1.0, 2.0], None, r"must have shape \(3,\)"),
    ],
)
def test_bad_input(losses, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustLoss(3)(leaf(losses), None if groups is None else torch.tensor(groups))


def test_the_short_simplex_projection_equals_the_general_one():
    data = batches(30, DOUBLE)
    data[7] = (*data[7][:2], data[7][2] % 2)
    wrapped = robust_setup(DOUBLE, rho=0.5, max_prox=lambda v, step: onto_simplex(v))
    assert_same_run(
        plain_loop(*robust_setup(DOUBLE, rho=0.5), data), plain_loop(*wrapped, data), 1e-12
    )


def test_huge_losses_do_not_round_the_weights_away():
    robust, losses = RobustLoss(2), leaf([1e12, 2e12], torch.float32)
    opt = HiBSA([losses], robust, lr=0.0, rho=0.01)
    for _ in range(3):
        opt.step(lambda: robust(losses))
    assert robust.weights.tolist() == [0, 1]


def test_buffers_may_move_or_be_overwritten():
    data, ends = batches(4), []
    for moved in (False, True):
        run = plain_loop(*robust_setup(), data[:2])
        (run[1].share_memory() if moved else run[1]).weights.copy_(torch.tensor([0.1, 0.1, 0.8]))
        ends.append(plain_loop(*run, data[2:]))
    assert_same_run(*ends)


def test_evaluation_uses_the_given_samples_alone():
    robust = plain_loop(*robust_setup(), batches(3))[1].eval()
    robust.weights.copy_(torch.tensor([0.75, 0.25, 0.0]))
    assert_near(robust(torch.tensor([2.0, 4.0, 7.0]), [0, 0, 1]), 4.0, 1e-6)
    assert_near(robust(torch.tensor([2.0, 4.0]), [1, 1]), 3.0, 1e-6)
    assert_near(robust(torch.tensor([5.0]), [2]), 5.0, 1e-6)


@pytest.mark.parametrize(
    "scores", [[0.3, 0.1], torch.tensor([0.3, 0.1]), (torch.tensor([0.2, 0.4, 0.1]), [0, 0, 1])]
)
def test_the_weights_follow_the_scores_and_x_the_losses(scores):
    robust, losses = RobustLoss(2), leaf([1.0, 5.0])
    opt = HiBSA([leaf(0.0)], robust, rho=0.5, gamma=0.0)
    for _ in range(2):
        losses.grad = None
        loss = robust(losses, [0, 1], scores=scores)
        loss.backward()
        opt.step()
    assert_near(losses.grad, [0.55, 0.45], 1e-7)
    assert_near(loss, 2.8, 1e-6)


def test_the_report_by_hand():
    robust = RobustLoss(["cat", "dog", "eel"])
    opt = HiBSA([leaf(0.0)], robust, rho=0.0)
    for losses, names in (([1.0, 3.0, 5.0], ["cat", "cat", "dog"]), ([4.0], ["cat"])):
        robust(leaf(losses), names).backward()
        opt.step()
    expected = {"cat": (1 / 3, 7.6 / 2.8, 3), "dog": (1 / 3, 5, 1), "eel": (1 / 3, torch.nan, 0)}
    flat = {
        f"train/{name}/{key}": value
        for name, row in expected.items()
        for key, value in zip(("weight", "loss", "count"), row, strict=True)
    }
    assert robust.report("train/") == pytest.approx(flat, nan_ok=True)


def shares_under_scores(scores_at, steps, rho="auto", groups_at=lambda _: [0, 1, 2]):
    """Return each step's gradient in the three groups' losses."""
    robust, shares = RobustLoss(3, floor=0.6), []
    opt = HiBSA([leaf(0.0)], robust, rho=rho)
    for step in range(steps):
        losses = leaf([1.0] * 3)
        robust(losses, groups_at(step), scores=scores_at(step)).backward()
        opt.step()
        shares.append(losses.grad)
    return torch.stack(shares), robust


@pytest.mark.parametrize("rho", ["auto", 0.01])
def test_training_goes_on_between_scores_that_come_seldom(rho):
    def scores_at(step):
        return [torch.nan] * 3 if step % 300 else [0.1, 0.2, 0.3]

    shares, _ = shares_under_scores(scores_at, 600, rho)
    assert_near(shares.sum(1), torch.ones(600), 1e-6)
    assert (shares[2:, 2] > shares[2:, 0]).all()


@pytest.mark.parametrize("scores", [[0.1, 0.2, torch.nan], ([0.1, 0.2], [0, 1])])
def test_a_group_without_a_score_keeps_its_floor_until_it_leaves_the_batches(scores):
    shares, robust = shares_under_scores(
        lambda _: scores, 400, groups_at=lambda step: [0, 1, 2 if step < 250 else -100]
    )
    assert shares[:250, 2].min() >= 0.2 - 1e-6
    assert robust.weights[2] == 0


@pytest.mark.parametrize("wrong", [torch.nan, torch.inf])
@pytest.mark.parametrize("per_sample", [False, True])
def test_a_score_that_is_not_finite_counts_as_not_measured(wrong, per_sample):
    def scores_at(step):
        scores = [0.1, 0.2, wrong if step == 5 else 0.3]
        return (scores, [0, 1, 2]) if per_sample else scores

    steady, _ = shares_under_scores(lambda _: scores_at(0), 10, 0.1)
    assert_near(shares_under_scores(scores_at, 10, 0.1)[0], steady)


@pytest.mark.parametrize("rho", ["auto", 0.01])
def test_the_report_gives_no_group_the_score_of_others(rho):
    _, robust = shares_under_scores(lambda s: [0.1, torch.nan if s else 0.9, torch.nan], 400, rho)
    reported = [robust.report()[f"{group}/loss"] for group in range(3)]
    assert reported == pytest.approx([0.1, torch.nan, torch.nan], nan_ok=True)


def test_a_first_plan_from_ids_suits_losses_of_any_precision():
    robust, losses = RobustLoss(2), leaf([1.0, 5.0, 3.0])
    robust.plan([[0, 1, 1]])
    robust(losses, [0, 1, 1]).backward()
    assert_near(losses.grad, [0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("with_losses", "scored"),
    [(False, "plan"), (False, "forward"), (False, "both"), (True, "plan"), (True, "both")],
)
def test_a_planned_step_follows_its_scores(with_losses, scored):
    robust, losses, scores = RobustLoss(2), leaf([1.0, 5.0]), [0.3, 0.1]
    opt = HiBSA([leaf(0.0)], robust, rho=0.5, gamma=0.0)
    for _ in range(2):
        planned = [losses] * 2 if with_losses else None
        robust.plan([[0, 1]] * 2, planned, scores=None if scored == "forward" else scores)
        for _ in range(2):
            robust(losses, [0, 1], scores=None if scored == "plan" else scores).backward()
        opt.step()
    assert_near(robust.weights, [0.55, 0.45], 1e-7)


def test_scores_that_come_too_late_for_a_plan_are_refused():
    robust, losses = RobustLoss(2), leaf([1.0, 5.0])
    robust.plan([[0, 1]], [losses])
    with pytest.raises(ValueError, match="pass scores to it"):
        robust(losses, [0, 1], scores=[0.3, 0.1])


@pytest.mark.parametrize("rho", ["auto", 0.1])
def test_a_batch_without_scores_counts_as_not_measured(rho):
    def shares(absent):
        return shares_under_scores(lambda step: absent if step % 5 else [0.1, 0.2, 0.3], 30, rho)[0]

    assert_near(shares(None), shares([torch.nan] * 3), 0)
