import pytest
import torch
from baselines.slsqp import slsqp_beamforming

from hibsa_torch.problems import Beamforming
from hibsa_torch.problems.wireless.outage import outage_factor
from tests.helpers import assert_near, leaf

pytestmark = pytest.mark.usefixtures("float64")


def test_the_published_vector():
    tenth = torch.tensor(0.1)
    assert_near(outage_factor(torch.tensor([0.2, 0.5, 0.1]), tenth, tenth), 0.1193608006, 1e-10)
    covariances = torch.eye(4)
    covariances[:, 0] = torch.tensor([1.3, 0.2, 0.5, 0.1])
    rates = Beamforming(covariances[..., None, None].numpy(), noise=0.1).rates(torch.ones(4, 1))
    assert_near(rates[0], 0.2081039828, 1e-10)


@pytest.mark.parametrize("outage", [0.1, 0.9])
def test_simulated_channels_have_the_promised_outage(outage):
    problem, draws = Beamforming.random(3, 2, outage=outage), 200_000
    beams = torch.randn(3, 2, dtype=torch.cdouble)
    white = torch.randn(3, 3, 2, draws, dtype=torch.cdouble)
    channels = torch.linalg.cholesky(problem.covariances) @ white
    powers = torch.einsum("kiad,ka->dki", channels.conj(), beams).abs().square()
    signal = powers.diagonal(0, 1, 2)
    rates = torch.log2(1 + signal / (powers.sum(1) - signal + 0.1))
    assert_near((rates < problem.rates(beams)).double().mean(0), [outage] * 3, 4 * 0.3 / draws**0.5)


def test_gradcheck():
    problem = Beamforming.random(3, 2)
    assert torch.autograd.gradcheck(
        problem.rates, torch.randn(3, 2, dtype=torch.cdouble, requires_grad=True)
    )
    assert torch.autograd.gradcheck(outage_factor, (leaf([0.2, 0.0, 5]), leaf(0.1), leaf(0.3)))


def test_matches_slsqp_at_the_papers_size():
    problem = Beamforming.random(batch=3)
    result = problem.solve()
    theirs = torch.tensor(
        [slsqp_beamforming(Beamforming(q, noise=0.1)) for q in problem.covariances]
    )
    assert result.converged.all()
    assert result.value.mean() >= 0.999 * theirs.mean()


def test_per_user_budgets_and_weights():
    budget, weights = torch.tensor([0.1, 1.0, 4.0]), torch.tensor([3.0, 1.0, 2.0])
    result = Beamforming.random(3, 2, budget=budget, weights=weights).solve()
    assert_near((result.x.norm(dim=-1) ** 2 / budget).max(), 1.0, 1e-9)
    assert_near(weights * result.rates, result.value.expand(3), 1e-6)


def test_a_seed_fixes_the_draw_with_the_papers_eigenvalues():
    first, again, other = (Beamforming.random(2, 3, seed=seed).covariances for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert_near(torch.linalg.eigvalsh(first)[..., -1], [[1, 0.6], [0.6, 1]])


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 1j], [1j, 1]], {}, "must be Hermitian"),
        ([[1, 2], [2, 1]], {}, "positive semidefinite.* got -"),
        ([[1, 0, 0], [0, 1, 0]], {}, "must have shape"),
        ([[0, 0], [0, 0]], {}, "no direct gain"),
        ([[1, 0], [0, 1]], {"outage": 1.0}, "outage must be below 1"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        Beamforming([[matrix]], **options)
