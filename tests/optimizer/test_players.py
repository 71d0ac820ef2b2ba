"""A loss for each player, and damping with `gamma="auto"`."""

import copy

import pytest
import torch
from torch import nn, optim
from torch.nn.functional import softplus

from hibsa_torch import HiBSA, RobustLoss, prox
from tests.helpers import assert_near, leaf, through_disk


class Gan:
    def __init__(self, penalty=0.0, dtype=None):
        torch.manual_seed(0)
        self.sides = nn.Linear(2, 2), nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
        groups = ([{"params": [p]} for p in side.parameters()] for side in self.sides)
        self.adams = [optim.Adam(own, 0.01) for own in groups]
        self.penalty, self.dtype, self.losses = penalty, dtype, (self.fooling, self.judging)
        self.noise, self.calls = torch.randn(200, 8, 2).unbind(), 0

    def mark(self, fake):
        self.calls += fake
        noise = self.noise[self.calls]
        with torch.autocast(noise.device.type, self.dtype, enabled=self.dtype is not None):
            points = self.sides[0](noise) if fake else (2 + noise).requires_grad_()
            return self.sides[1](points).float(), points

    def fooling(self):
        return softplus(-self.mark(True)[0]).mean()

    def judging(self):
        (fake, _), (real, points) = self.mark(True), self.mark(False)
        (slopes,) = torch.autograd.grad(real.sum(), points, create_graph=True)
        return (softplus(fake) + softplus(-real)).mean() + self.penalty * slopes.square().sum()

    def point(self):
        return torch.cat([p.detach().flatten() for side in self.sides for p in side.parameters()])

    def by_hand(self, steps, critic_steps=1, clip=None, scaler=None):
        scaler = scaler or torch.amp.GradScaler(enabled=False)
        for _ in range(steps):
            for side in [0] + [1] * critic_steps:
                self.adams[side].zero_grad()
                scaler.scale(self.losses[side]()).backward()
                scaler.step(self.adams[side])
                for param in self.sides[1].parameters() if clip and side else ():
                    param.data.clamp_(-clip, clip)
            scaler.update()
        return self.point()


@pytest.mark.parametrize("differentiates", [False, True])
@pytest.mark.parametrize(
    ("critic_steps", "clip", "penalty"), [(1, None, 0), (3, 0.2, 0), (2, None, 5)]
)
def test_two_losses_have_the_bits_of_the_loop_by_hand(critic_steps, clip, penalty, differentiates):
    game, hand = Gan(penalty), Gan(penalty)
    opt = HiBSA(*game.adams, inner_steps=critic_steps, max_prox=clip and prox.Box(-clip, clip))
    closures = [(lambda f=f: f().backward()) if differentiates else f for f in game.losses]
    for _ in range(10):
        opt.step(*closures)
    assert_near(game.point(), hand.by_hand(10, critic_steps, clip), 0)
    assert game.calls == hand.calls


def test_a_plain_y_takes_plain_steps_down_its_own_loss():
    x, y = leaf([1.0]), leaf([1.0])
    HiBSA([x], [y], 0.5, 0.25, gamma=0, inner_steps=2).step(
        lambda: x @ y, lambda: (y - x) @ (y - x)
    )
    assert (x.item(), y.item()) == (0.5, 0.625)


@pytest.mark.host_only
def test_float16_with_a_scaler_that_starts_too_high():
    game, hand = Gan(dtype=torch.float16), Gan(dtype=torch.float16)
    scalers = [torch.amp.GradScaler("cpu", 2.0**20) for _ in range(2)]
    opt = HiBSA(*game.adams)
    for _ in range(12):
        opt.step(*game.losses, scaler=scalers[0])
        scalers[0].update()
    assert_near(game.point(), hand.by_hand(12, scaler=scalers[1]), 0)
    assert 2.0**10 < scalers[0].get_scale() == scalers[1].get_scale() < 2.0**20


def damped(wrap, rate=0.05, unit=1.0, **options):
    x, y = leaf([0.0]), leaf([5.0])
    sides = [optim.SGD([x], rate / unit), wrap([y], rate / unit) if wrap else [y]]
    opt = HiBSA(*sides, rho=None if wrap else rate / unit, gamma="auto", **options)
    return x, y, opt, lambda: unit * (x - 1) @ (y - 7)


@pytest.mark.parametrize("wrap", [None, optim.SGD])
def test_two_damped_steps_by_hand(wrap):
    _, y, opt, _ = damped(wrap, 0.1)
    for _ in range(2):
        opt.zero_grad()
        y.sum().backward()
        opt.step()
    assert_near(y, [5 + 0.6 + 0.6 - 5 * 0.02 * 0.6])


@pytest.mark.parametrize("wrap", [None, optim.SGD])
def test_a_bilinear_game_ends_at_its_saddle_point_in_any_unit(wrap):
    ends = []
    for unit in (1.0, 100.0):
        x, y, opt, f = damped(wrap, unit=unit)
        ends.append(torch.stack([(opt.step(f), torch.cat([x, y]))[1] for _ in range(700)]))
    assert_near(*ends, 1e-10)
    assert_near(ends[0][-1], [1, 7], 1e-2)


@pytest.mark.parametrize("inner_steps", [1, 3])
@pytest.mark.parametrize("wrap", [None, optim.SGD, optim.Adam, optim.RMSprop])
def test_the_long_run_speed_is_that_of_the_users_rate(wrap, inner_steps):
    x, y, opt, _ = damped(wrap, inner_steps=inner_steps)
    path = [
        (opt.step(lambda: 0 * x.sum() + y.sum()), y.item())[1] for _ in range(600 // inner_steps)
    ]
    assert path[-1] - path[-2] == pytest.approx(0.05 * inner_steps, rel=2e-3)


@pytest.mark.parametrize("wrap", [None, optim.SGD])
@pytest.mark.parametrize(("max_prox", "best"), [(prox.Box(0, 2), 2), (prox.L1(0.5), 2.5)], ids=repr)
def test_the_prox_keeps_its_fixed_point(wrap, max_prox, best):
    x, y, opt, _ = damped(wrap, max_prox=max_prox)
    for _ in range(800):
        opt.step(lambda: x @ x - (y - 3) @ (y - 3) / 2)
    assert_near(y, [best], 1e-4)


@pytest.mark.host_only
@pytest.mark.parametrize("wrap", [None, optim.Adam])
def test_a_damped_run_resumes_to_the_same_bits_with_or_without_the_option(wrap):
    x, y, opt, f = damped(wrap)
    for _ in range(7):
        opt.step(f)
    u, v = leaf(x.tolist()), leaf(y.tolist())
    resumed = HiBSA(optim.SGD([u]), wrap([v]) if wrap else [v])
    resumed.load_state_dict(through_disk(opt.state_dict()))
    runs = [(x, y, opt), (u, v, resumed), copy.deepcopy((x, y, opt))]
    for a, b, each in runs * 5:
        each.step(lambda a=a, b=b: (a - 1) @ (b - 7))
    assert len({(a.item(), b.item()) for a, b, _ in runs}) == 1


def test_switching_it_on_in_a_group_starts_the_centre_at_y():
    x, y = leaf([0.0]), leaf([5.0])
    opt = HiBSA([x], [y], gamma=0)
    for gamma in (0, "auto", "auto"):
        opt.param_groups[1]["gamma"] = gamma
        opt.step(lambda: 0 * x @ y)
    assert y.item() == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: HiBSA(x, optim.Adam(y), recenter=0.02), "alone would do nothing"),
        (lambda x, y: HiBSA(x, y, gamma="auto", recenter=0), "needs a recenter above 0"),
        (lambda x, y: HiBSA(x, RobustLoss(2), rho=0.1, gamma="auto"), "needs a number for gamma"),
        (lambda x, y: HiBSA(x, RobustLoss(2)).step(sum, sum), "max_closure needs tensors"),
        (lambda x, y: HiBSA(x, y).step(max_closure=sum), "closure for x too"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call([leaf([0.0])], [leaf([0.0])])
