"""rho="auto": exact optima, and the things that must not matter."""

import itertools

import pytest
import torch

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, prox
from tests.helpers import assert_near, batches, leaf, sample_losses, small_model, through_disk


def run(module, arguments, x0, lr, steps):
    x = leaf(x0)
    opt = HiBSA([x], module, lr, "auto")
    for _ in range(steps):
        opt.zero_grad()
        module(*arguments(x)).backward()
        opt.step()
    return torch.cat([x, module.weights])


def two(x):
    return (torch.cat([x**2, 4 * (x - 2) ** 2]),)


def cb2(x):
    return (torch.stack([x[0] ** 2 + x[1] ** 4, (2 - x) @ (2 - x), 2 * (x[1] - x[0]).exp()]),)


def three(x):
    return (torch.cat([(x - 3) ** 2 + 20, x**2 + 1, 0 * x]), torch.arange(3))


def rosen_suzuki(x):
    a, b, c, d = x
    f = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    g1 = x @ x + a - b + c - d - 8
    g2 = a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10
    return f, [g1, g2, 2 * a * a + b * b + c * c + 2 * a - b - d - 5]


@pytest.mark.parametrize(
    ("module", "arguments", "x0", "expected"),
    [
        (lambda: RobustLoss(2), two, [0.0], [4 / 3, 2 / 3, 1 / 3]),
        (lambda: RobustLoss(2), lambda x: (torch.cat([x - 1, 2 - 2 * x]),), [3.0], [1, 2 / 3]),
        (lambda: RobustLoss(3), cb2, [2.0, 2.0], [1.1390377, 0.8995599]),
        (lambda: RobustLoss(2, floor=0.8), two, [0.0], [16 / 11, 0.6, 0.4]),
        (lambda: RobustLoss(6, prox.CappedSimplex(0.5)), three, [0.0], [1.5, 0.5, 0.5, 0, 0]),
        (lambda: ConstrainedLoss(3), rosen_suzuki, [0.0] * 4, [0, 1, 2, -1, 1, 0, 2]),
        (lambda: ConstrainedLoss(1), lambda x: (x @ x, 1 - x), [0.0], [1, 2]),
        (lambda: ConstrainedLoss(0, 1), lambda x: (x.sum(), (), (x - 1) / 8), [0.0], [1, -8]),
        (lambda: ConstrainedLoss(1), lambda x: ((x - 3) @ (x - 3), x - 1), [300.0], [1, 4]),
    ],
)
@pytest.mark.slow
def test_exact_gradients_reach_the_optimum(module, arguments, x0, expected):
    assert_near(run(module(), arguments, x0, 0.02, 2500)[: len(expected)], expected, 1e-3)


@pytest.mark.parametrize("steps", [1, 2, 10, 300])
def test_it_stays_at_an_optimum(steps, float64):
    robust, root = RobustLoss(2), 2**0.5
    robust.weights.copy_(torch.tensor([2, 1]).double() / 3)
    assert_near(run(robust, two, [4 / 3], 0.05, steps), [4 / 3, 2 / 3, 1 / 3], 1e-9)
    bound = ConstrainedLoss(1, initial=3 / root - 1)
    end = run(bound, lambda x: ((x - 3) @ (x - 3), x * x - 2), [root], 0.05, steps)
    assert_near(end, [root, 3 / root - 1], 1e-9)


@pytest.mark.parametrize("lr", [0.2, 0.3])
def test_a_run_that_has_converged_at_a_large_rate_never_bursts(lr):
    path = []
    run(RobustLoss(2), lambda x: path.append(x.item()) or two(x), [0.0], lr, 3000)
    assert path[1000:] == pytest.approx([4 / 3] * 2000, abs=1e-4)


class Training:
    def __init__(self, loss_unit=1.0, constraint_unit=1.0, rho="auto"):
        self.units = loss_unit, torch.tensor([constraint_unit, 1.0]).double()
        self.model = small_model(torch.float64)
        self.robust, self.bounds = RobustLoss(3, floor=0.5), ConstrainedLoss(1, 1)
        inner = torch.optim.SGD(self.model.parameters(), 0.01 / loss_unit)
        self.opt = HiBSA(inner, [self.robust, self.bounds], rho=rho)

    def go(self, data, after_step=lambda: None):
        for batch in data:
            self.opt.zero_grad()
            losses = sample_losses(self.model, batch)
            values = self.units[1] * torch.stack([losses[0] - 0.2, self.model(batch[0]).mean()])
            self.bounds(self.robust(self.units[0] * losses, batch[2]), *values).backward()
            self.opt.step()
            after_step()
        multipliers = self.bounds.weights * self.units[1] / self.units[0]
        return torch.cat([self.model[2].weight[0], self.robust.weights, multipliers])


DATA = []


@pytest.fixture(autouse=True)
def _data_on_the_device(_chosen_device):
    DATA[:] = batches(60, torch.float64)


@pytest.mark.parametrize("units", [(1e-4, 1.0), (1e4, 1.0), (1.0, 1e-4), (0.01, 1e4)])
def test_units_do_not_matter(units):
    assert_near(Training(*units).go(DATA), Training().go(DATA), 1e-9)


def test_a_scheduler_reaches_x_alone():
    ends = []
    for on_hibsa in (False, True):
        training = Training()
        inner = training.opt if on_hibsa else training.opt._groups.optimizers[0]
        schedule = torch.optim.lr_scheduler.OneCycleLR(inner, 0.01, 61, cycle_momentum=False)
        ends.append(training.go(DATA, schedule.step))
    assert_near(*ends, 0)


@pytest.mark.parametrize("stop", [1, 25, 26, 30])
@pytest.mark.parametrize("rho", ["auto", 0.5])
def test_a_resume_has_the_same_bits_whatever_rho_the_constructor_got(stop, rho):
    first, second = Training(), Training(rho=rho)
    first.go(DATA[:stop])
    second.model.load_state_dict(first.model.state_dict())
    second.opt.load_state_dict(through_disk(first.opt.state_dict()))
    assert_near(second.go(DATA[stop:]), Training().go(DATA), 0)


def test_saving_and_reporting_between_steps_change_no_bit():
    watched = Training()
    end = watched.go(DATA, lambda: (watched.opt.state_dict(), watched.robust.report()))
    assert_near(end, Training().go(DATA), 0)


def test_a_step_that_fails_in_its_second_block_leaves_no_trace():
    def train(fail_at):
        a, b, robust = leaf([0.0]), leaf([0.0]), RobustLoss(2)
        opt = HiBSA([{"params": [a]}, {"params": [b]}], robust, 0.02, "auto", nonfinite="skip")
        calls = itertools.count()
        while opt.iteration < 45:
            opt.step(lambda: robust(*two(a + b)) * (torch.nan if next(calls) == fail_at else 1))
        return opt.skipped, torch.cat([a, b, robust.weights]).tolist(), robust.report()

    assert train(fail_at=41) == (1, *train(fail_at=None)[1:])


def test_a_run_with_a_fixed_rho_goes_on_under_auto():
    first, second = Training(rho=0.01), Training()
    first.go(DATA[:10])
    second.opt.load_state_dict(first.opt.state_dict())
    assert_near(second.robust.weights, first.robust.weights, 0)
    assert "auto_state" in second.opt.state_dict()["param_groups"][1]


def test_how_often_batches_hold_a_group_does_not_matter():
    # Equal weights, so the optimum is the mean of the targets.
    x, robust, path = leaf([1.0]), RobustLoss(2, floor=1.0), []
    opt = HiBSA([x], robust, 0.01, "auto")
    for step in range(1500):
        groups = torch.arange(2 if step % 10 == 0 else 1)
        opt.step(lambda groups=groups: robust((x - 2 * groups) ** 2, groups))
        path.append(x.item())
    assert sum(path[500:]) / 1000 == pytest.approx(1.0, abs=0.03)


@pytest.mark.parametrize("planned", [False, True])
def test_how_many_micro_batches_hold_a_group_does_not_matter(planned):
    x, robust, path = leaf([1.0]), RobustLoss(2, floor=1.0), []
    opt = HiBSA([x], robust, 0.01, "auto")
    for step in range(900):
        parts = [torch.arange(2 if step % 2 == part == 0 else 1) for part in range(3)]
        opt.zero_grad()
        if planned:
            robust.plan(parts)
        for groups in parts:
            (robust((x - 2 * groups) ** 2, groups) / 3).backward()
        opt.step()
        path.append(x.item())
    assert sum(path[500:]) / 400 == pytest.approx(1.0, abs=0.03)


def test_micro_batches_of_one_group_each_get_no_boost():
    robust = RobustLoss(3, floor=1.0)
    opt = HiBSA([leaf(0.0)], robust, rho="auto")
    for _ in range(30):
        losses = leaf([1.0, 2.0, 3.0])
        for group in range(3):
            robust(losses[[group]], [group]).backward()
        opt.step()
    assert_near(losses.grad, [1 / 3] * 3, 1e-7)


def test_exact_losses_of_groups_of_any_size_reach_the_optimum():
    ids = torch.tensor([0] * 200 + [1])
    end = run(RobustLoss(2), lambda x: (two(x)[0][ids], ids), [0.0], 0.02, 1500)
    assert_near(end, [4 / 3, 2 / 3, 1 / 3], 1e-4)


@pytest.mark.parametrize("unit_of_sample_weights", [1e-4, 1e4])
def test_each_of_fifty_groups_counts_four_standard_errors_higher(unit_of_sample_weights):
    ids = torch.arange(50).repeat_interleave(torch.tensor([16] * 25 + [1] * 25))
    x, robust, sizes = leaf(0.0), RobustLoss(50), torch.full(ids.shape, unit_of_sample_weights)
    opt = HiBSA([x], robust, 0.0, "auto")
    for _ in range(1600):
        opt.step(lambda: robust(x + torch.randn(len(ids)), ids, sample_weights=sizes))
    means = torch.tensor([robust.report()[f"{group}/loss"] for group in range(50)])
    # The errors are 1 / sqrt(16 * 1600) and 1 / sqrt(1600), from an estimated variance.
    margins = [4 / 160] * 25 + [4 / 40] * 25
    assert (robust.last_losses - means).tolist() == pytest.approx(margins, rel=0.15)
    assert robust.weights[25:].sum() > robust.weights[:25].sum()


@pytest.mark.slow
def test_noise_in_a_slack_constraint_does_not_bias_x():
    end = run(ConstrainedLoss(1), lambda x: (x @ x, x - 0.3 + torch.randn(1)), [-1.2], 0.01, 2000)
    assert abs(end[0]) < 0.02


@pytest.mark.parametrize(("rho", "message"), [("auto", "needs a RobustLoss"), ("Auto", "'Auto'")])
def test_refusals(rho, message):
    with pytest.raises(ValueError, match=message):
        HiBSA([leaf(0.0)], [leaf(0.0)], rho=rho)


@pytest.mark.parametrize("unit", [1e-25, 1e-19, 2e17])
@pytest.mark.parametrize("kind", ["groups", "constraint"])
def test_a_unit_beyond_float32_warns_and_works_in_float64(kind, unit):
    def train(dtype, steps):
        x = leaf([0.0], dtype)
        module = RobustLoss(2) if kind == "groups" else ConstrainedLoss(1)
        opt = HiBSA([x], module, 0.05, "auto")
        for _ in range(steps):
            opt.zero_grad()
            if kind == "groups":
                (module(unit * torch.cat([x**2, 4 * (x - 3) ** 2])) / unit).backward()
            else:
                module((x - 3).square().sum(), unit * (x - 2)).backward()
            opt.step()
        return x

    with pytest.warns(UserWarning, match="too small or too large .* use float64"):
        train(torch.float32, 200)
    assert_near(train(torch.float64, 600), [2], 1e-2)
