import math

import pytest

from hibsa_torch import schedules
from hibsa_torch.schedules import Constant, PowerLaw, broken_conditions


def test_values():
    assert Constant(3)(7) == 3
    assert [PowerLaw(2, -0.5, 1)(r) for r in (1, 4)] == [3, 2]


def test_concave_is_equation_64():
    options = schedules.concave(1.0, 2.0, rho=0.5, lr=1.0, kappa=3)
    assert options["gamma"](16) == 1.0
    assert options["beta"](16) == 0.5 * 4 + 2 * 3 * 4 / (0.5 * 1.0) - 2


@pytest.mark.parametrize("l_x", [0.01, 1.0, [3.0, 50.0]])
@pytest.mark.parametrize("l_y", [0.1, 7.0])
def test_the_theory_choices_break_nothing(l_x, l_y):
    assert broken_conditions(l_x, l_y, **schedules.concave(l_x, l_y, rho=0.01)) == []
    options = schedules.strongly_concave(l_x, l_y, theta=0.05)
    assert broken_conditions(l_x, l_y, theta=0.05, **options) == []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"gamma": 1.0}, "tends to 0"),
        ({"gamma": 0.0}, "gamma > 0"),
        ({"gamma": lambda r: 100 / r}, "diverges"),
        ({"gamma": lambda r: 9.0 if r == 5 else r**-0.25}, "does not rise: fails at r = 4"),
        ({"gamma": PowerLaw(0.5, -0.25)}, "rho/5 a step: fails at r = 1"),
        ({"beta": 10.0}, "- 2/lr: fails at r = 8"),  # 10 + 2 - 1 > 4 sqrt(r) holds up to r = 7
        ({"beta": 0.5}, "beta > L_x"),
        ({"theta": 1.0}, "(31) rho < 0.25"),
        ({"theta": 1.0, "rho": 0.2, "beta": 9.0}, "(31) beta > 9.6"),
    ],
)
def test_names_the_broken_condition(change, expected):
    options = schedules.concave(1.0, 1.0, rho=1.0) | change
    assert any(expected in line for line in broken_conditions(1.0, 1.0, **options))


@pytest.mark.parametrize(
    "build",
    [
        lambda: Constant(-1),
        lambda: PowerLaw(1, math.nan),
        lambda: PowerLaw(1, -1, -0.1),
        lambda: PowerLaw(1, 1)(0),
        lambda: schedules.concave(1, 1, rho=1, kappa=2),
        lambda: schedules.strongly_concave(1, 1, theta=1, rho=0.25),
    ],
)
def test_bad_input(build):
    with pytest.raises(ValueError, match="got|negative"):
        build()
