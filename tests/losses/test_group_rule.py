"""How the weights answer gaps, bad values, references and scales."""

import pytest
import torch
from torch.nn.functional import mse_loss

from hibsa_torch import HiBSA, RobustLoss, attach, prox, tail_loss
from tests.helpers import assert_near, leaf, through_disk


def weights_after(steps, robust, losses_at, groups=None):
    x = leaf(0.0, torch.float32)
    opt = HiBSA([x], robust, 0.0, "auto")
    for step in range(steps):
        opt.step(lambda step=step: robust(x + losses_at(step), groups))
    return robust.weights


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_clear_gap_is_answered_in_400_steps_and_noise_is_not(unit):
    ids = torch.arange(32) % 8

    def worst_weight(gap):
        losses_at = lambda _: unit * (2.5 + gap * (ids == 0) + 0.5 * torch.randn(32))  # noqa: E731
        return weights_after(400, RobustLoss(8, floor=0.5), losses_at, ids).max()

    assert worst_weight(0.4) > 0.5
    assert worst_weight(0.0) < 0.25


@pytest.mark.parametrize(("groups", "gap"), [(4, 0.3), (8, 1.0), (20, 0.7), (20, 1.0)])
def test_a_gap_just_short_of_wide_is_answered_as_fast_as_a_narrow_one(groups, gap):
    ids = torch.arange(4 * groups) % groups
    losses_at = lambda _: 2.5 + gap * (ids == 0) + 0.5 * torch.randn(len(ids))  # noqa: E731
    weights = weights_after(400, RobustLoss(groups, floor=0.5), losses_at, ids)
    assert_near(weights[0], 0.5 + 0.5 / groups, 0.03)


@pytest.mark.parametrize("groups", [2, 3, 4, 5, 8, 16])
def test_a_clear_gap_is_answered_among_any_number_of_groups(groups):
    ids = torch.arange(max(32, 4 * groups)) % groups
    losses_at = lambda _: 2.5 + 0.4 * (ids == 0) + 0.5 * torch.randn(len(ids))  # noqa: E731
    weights = weights_after(400, RobustLoss(groups, floor=0.5), losses_at, ids)
    assert_near(weights[0], 0.5 + 0.5 / groups, 0.03)


def test_a_clear_gap_in_regret_is_half_answered_in_100_steps():
    ids, robust = torch.arange(32) % 8, RobustLoss(8, floor=0.5, reference=2.5)
    losses_at = lambda _: 2.5 + 0.4 * (ids == 0) + 0.5 * torch.randn(32)  # noqa: E731
    assert weights_after(100, robust, losses_at, ids)[0] > (1 / 8 + 9 / 16) / 2


def test_a_gap_that_opens_late_is_answered():
    ids = torch.arange(32) % 4

    def losses_at(step):
        return 2.5 + 0.4 * (ids == 0) * (step >= 1500) + 0.5 * torch.randn(32)

    assert_near(weights_after(1900, RobustLoss(4, floor=0.5), losses_at, ids)[0], 5 / 8, 0.03)


def test_a_settled_run_from_an_older_file_answers_a_new_gap():
    ids = torch.arange(32) % 4

    def go(gap, saved=None):
        x, robust = leaf(0.0, torch.float32), RobustLoss(4, floor=0.5)
        opt = HiBSA([x], robust, 0.0, "auto")
        if saved:
            opt.load_state_dict(saved)
        for _ in range(400):
            opt.step(lambda: robust(x + 2.5 + gap * (ids == 0) + 0.5 * torch.randn(32), ids))
        return robust.weights, through_disk(opt.state_dict())

    _, saved = go(0.0)
    statistics = saved["param_groups"][-1]["auto_state"]
    statistics["size"] = statistics["peak"].clone()  # as those files have it after a calm
    assert_near(go(0.4, saved)[0][0], 5 / 8, 0.03)


@pytest.mark.parametrize(("groups", "reference"), [(2, None), (8, 0)])
@pytest.mark.slow
def test_a_long_run_of_heavy_tails_does_not_freeze_the_weights(groups, reference):
    ids = torch.arange(32) % groups

    def losses_at(step):
        return 1.8 + 0.3 * (ids == 0) * (step >= 3000) + 0.35 * (1.2 * torch.randn(32)).exp()

    losses = [RobustLoss(groups, floor=0.5, reference=reference) for _ in range(4)]
    weights = torch.stack([weights_after(3400, robust, losses_at, ids)[0] for robust in losses])
    assert weights.mean() > 1 / groups + (0.5 - 0.5 / groups) / 2


@pytest.mark.parametrize("gap", [0.1, 3.0])
def test_a_gap_in_regret_of_any_width_is_answered_under_noise(gap):
    ids, best = torch.arange(32) % 8, torch.linspace(1, 2.5, 8)
    losses_at = lambda _: best[ids] + 0.5 + gap * (ids == 0) + 0.5 * torch.randn(32)  # noqa: E731
    losses = [RobustLoss(8, floor=0.5, reference=best) for _ in range(3)]
    weights = [weights_after(400, robust, losses_at, ids)[0] for robust in losses]
    assert min(weights) > (1 / 8 + 9 / 16) / 2


@pytest.mark.parametrize("when", [0, 2, 100])
def test_a_huge_outlier_counts_as_a_large_one_and_is_forgotten(when):
    def run(size, steps):
        torch.manual_seed(0)
        means = torch.tensor([1.0, 1.0, 1.2])
        spike = torch.tensor([size, 0, 0])
        losses_at = lambda step: means + 0.1 * torch.randn(3) + spike * (step == when)  # noqa: E731
        return weights_after(steps, RobustLoss(3), losses_at)

    assert_near(run(1e4, when + 20), run(1e30, when + 20), 1e-6)
    assert run(1e30, 600)[2] > 0.9 * run(0, 600)[2]


@pytest.mark.parametrize("form", ["masked mean", "missing targets", "for each sample"])
def test_a_task_without_labels_is_left_out_of_the_step(form):
    model, inputs, robust = torch.nn.Linear(3, 2), torch.randn(5, 3), RobustLoss(2)
    opt = HiBSA(model.parameters(), robust, 0.0, "auto")
    (expected,) = torch.autograd.grad(model(inputs)[:, 0].square().mean() / 2, model.weight)
    outputs, mask = model(inputs), torch.tensor([1.0, 0]).expand(5, 2)
    each = mse_loss(outputs, 0 / mask, reduction="none")
    loss = {
        "masked mean": lambda: robust((outputs.square() * mask).sum(0) / mask.sum(0)),
        "missing targets": lambda: robust(each.mean(0)),
        "for each sample": lambda: robust(each, torch.arange(2).expand(5, 2)),
    }[form]()
    loss.backward()
    opt.step()
    assert_near(loss, outputs[:, 0].square().mean() / 2, 1e-6)
    assert_near(model.weight.grad, expected, 1e-6)
    assert robust.report()["1/count"] == 0
    assert robust.weights.isfinite().all()


def test_losses_that_stay_bad_are_not_hidden():
    with pytest.warns(UserWarning, match="group 'b' has had no finite loss"):
        weights_after(200, RobustLoss(["a", "b"]), lambda _: torch.tensor([1, torch.nan]))
    robust = RobustLoss(2)
    HiBSA([x := leaf([1.0, 1.0])], robust, rho="auto")
    assert robust(x * torch.nan).isnan()


@pytest.mark.parametrize("attached", [False, True])
def test_detached_losses_get_a_warning_whose_remedy_works(attached):
    def train(show):
        x, robust = leaf(0.0), RobustLoss(2)
        opt = torch.optim.SGD([x], 0.0)
        if attached:
            attach(opt, robust)
        else:
            opt = HiBSA(opt, robust, rho="auto")
        for _ in range(100):
            losses = x + torch.tensor([1.0, 4.0])
            (losses.mean() + 0 * robust(show(losses))).backward()
            opt.step()
        return robust.weights[1]

    with pytest.warns(UserWarning, match=r"only detached values.*0 \* loss_module"):
        train(torch.Tensor.detach)
    assert train(lambda losses: losses) > 0.6


def trained(robust, losses_of, steps, rho="auto", planned=None):
    x = leaf([0.0])
    opt = HiBSA([x], robust, 0.02, rho, recenter=0.1)
    for _ in range(steps):
        opt.zero_grad()
        if planned:
            robust.plan([[0, 1]], [losses_of(x).detach()] if planned == "losses" else None)
        robust(losses_of(x), [0, 1]).backward()
        opt.step()
    return x, opt


@pytest.mark.parametrize("rho", ["auto", 0.05])
@pytest.mark.parametrize("planned", [None, "ids", "losses"])
def test_reference_and_scale_give_minimax_regret(rho, planned):
    def losses_of(x):
        return torch.cat([x**2 + 7, 400 * (x - 3) ** 2 + 50])

    robust = RobustLoss(["a", "b"], reference={"b": 50, "a": 7}, scale=[1, 100])
    x, _ = trained(robust, losses_of, 900, rho, planned)
    assert_near(x, [2], 1e-3)
    assert_near(robust.eval()(losses_of(x)), 4, 1e-2)


@pytest.mark.parametrize("planned", [None, "ids", "losses"])
def test_with_scale_start_no_unit_matters_and_a_resume_keeps_the_scale(planned):
    def run(units):
        robust = RobustLoss(2, scale="start")
        losses_of = lambda x: torch.tensor(units).double() * torch.cat([(x + 1) ** 2, (x - 3) ** 2])  # noqa: E731
        return robust, *trained(robust, losses_of, 60, planned=planned)

    robust, x, opt = run([2**-7, 2**7])
    assert_near(x, run([1, 1])[1], 1e-9)
    fresh = RobustLoss(2, scale="start")
    HiBSA([leaf([0.0])], fresh).load_state_dict(through_disk(opt.state_dict()))
    assert fresh.eval()(torch.ones(2)) == robust.eval()(torch.ones(2))


def start_sizes(steps, losses_at):
    robust = RobustLoss(len(losses_at(0)), scale="start")
    weights_after(steps, robust, lambda step: torch.tensor(losses_at(step)))
    return robust.start_size


def test_the_start_is_the_first_loss_unless_that_collapses_early():
    def losses_at(step):
        early = [8.0] * 3 if step < 5 else [2.0, 0.4, 1e-3]
        return [*early, 8.0 if step < 150 else 1e-3]

    # As it was; five times the recent loss; a tenth of the first; a fall that comes too late.
    assert_near(start_sizes(250, losses_at), [8, 2, 0.8, 8], 1e-3)


@pytest.mark.parametrize("when", [0, 1, 3, 20, 200])
def test_an_outlier_of_any_size_does_not_double_the_start_size(when):
    sizes = start_sizes(220, lambda step: [1e30 if step == when else 1.0, 1.0])
    assert 1 <= sizes[0] < 2


def test_the_start_of_a_noisy_loss_is_a_mean_of_more_batches():
    sizes = start_sizes(40, lambda _: torch.randn(200).square().tolist())
    assert sizes.std() < 0.4  # five such losses have a mean with sd 0.63, and thirty with 0.26


def test_with_a_number_for_rho_the_start_is_a_running_mean_of_30_batches():
    x, robust = leaf(0.0), RobustLoss(2, scale="start")
    opt = HiBSA([x], robust, 0.0, 0.01)
    for step in range(40):
        opt.step(lambda step=step: robust(x + torch.tensor([8.0 if step < 10 else 2.0, 1.0])))
    assert_near(robust.start_size, [2 + 6 * 0.9**20, 1], 1e-5)


def test_a_task_that_is_learned_at_once_does_not_make_sgd_diverge():
    x, robust = leaf([1.0, 1.0]), RobustLoss(2, floor=1.0, scale="start")
    opt = HiBSA([x], robust, 0.3, "auto")
    for _ in range(500):
        opt.step(lambda: robust(x**2 + torch.tensor([1e-6, 100])))
    assert x[0].abs() < 0.5


@pytest.mark.parametrize("stop", [3, 40])
def test_a_resume_while_the_start_is_measured_has_the_same_bits(stop):
    def go(robust, steps, saved=None):
        opt = HiBSA([x := leaf(0.0)], robust, 0.0, "auto")
        if saved:
            opt.load_state_dict(through_disk(saved))
        while opt.iteration < steps:
            opt.step(lambda: robust(x + torch.tensor([0.5 + 20 * 0.8**opt.iteration, 1])))
        return opt.state_dict()

    whole, resumed = RobustLoss(2, scale="start"), RobustLoss(2, scale="start")
    go(whole, 80)
    go(resumed, 80, go(RobustLoss(2, scale="start"), stop))
    assert resumed.start_size.equal(whole.start_size)
    assert resumed.weights.equal(whole.weights)


def test_groups_far_apart_get_a_warning_unless_a_scale_is_given():
    with pytest.warns(UserWarning, match="'a' near 0.01 and 'b' near [19].*scale='start'"):
        weights_after(25, RobustLoss(["a", "b"]), lambda _: torch.tensor([0.01, 100]))
    weights_after(25, RobustLoss(2, scale=1), lambda _: torch.tensor([0.01, 100]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": [1, 0]}, "positive and finite, got"),
        ({"scale": "first"}, "got 'first'"),
        ({"reference": [1, 2, 3]}, r"shape \(2,\), got \(3,\)"),
        ({"reference": {"a": 1, "c": 2}}, r"has the groups \['a', 'c'\]"),
    ],
)
def test_units_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        RobustLoss(["a", "b"], **options)


def test_a_boolean_matrix_is_never_read_as_ids():
    with pytest.raises(ValueError, match="membership="):
        RobustLoss(3)(torch.ones(4, 3), torch.eye(4, 3).bool())


@pytest.mark.parametrize("share", [0.01, 0.25, 0.33, 1.0])
def test_the_tail_is_rockafellar_and_uryasevs_minimum(share):
    losses = leaf(torch.randn(20))
    (value := tail_loss(losses, share)).backward()
    assert_near(value, min(t + (losses - t).relu().mean() / share for t in losses))
    assert_near(losses.grad.sum(), 1)


def test_the_tail_refuses_a_mean_and_a_group_for_each_sample_points_to_it():
    with pytest.raises(ValueError, match="reduction='none'"):
        tail_loss(torch.ones(()), 0.1)
    with pytest.warns(UserWarning, match="tail_loss"):
        weights_after(
            21, RobustLoss(300, prox.CappedSimplex(0.1)), lambda _: torch.ones(9), torch.arange(9)
        )


@pytest.mark.parametrize("leaves_at", [3, 37, 64])
def test_knowing_that_all_groups_are_fresh_changes_no_weight(leaves_at):
    def run(forgets):
        robust, x, seen = RobustLoss(3, floor=0.3), leaf([0.0]), []
        opt = HiBSA([x], robust, lr=0.0, rho="auto")
        for step in range(300):
            opt.zero_grad()
            groups = torch.tensor([0, 1, 2 if step < leaves_at else 1])
            robust(x + torch.tensor([1.0, 1.1, 1.3]), groups).backward()
            opt.step()
            seen.append(robust.weights.clone())
            if forgets:
                robust.note_overwritten()
        return torch.stack(seen)

    weights = run(forgets=False)
    assert weights.equal(run(forgets=True))
    assert weights[-1, 2] == 0
