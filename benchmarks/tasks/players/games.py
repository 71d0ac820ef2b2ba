"""Small games of two players. In every score, lower is better."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, softplus
from torch.nn.functional import binary_cross_entropy_with_logits as logistic_loss

from hibsa_torch.mnist import load_mnist
from tasks import adult
from tasks.constraints.task import network


class Game(NamedTuple):
    """Each side lowers its own loss."""

    sides: tuple[list[Tensor], list[Tensor]]
    losses: tuple[Callable[[], Tensor], Callable[[], Tensor]]
    score: Callable[[], float]


class Data(NamedTuple):
    mnist: Path | None
    adult: Path


class Task(NamedTuple):
    """A run succeeds if its score is at most `enough`."""

    start: Callable[[Data], Game]
    measure: str
    rounds: int
    enough: float


def _zero_sum(
    x: list[Tensor], y: list[Tensor], f: Callable[[], Tensor], score: Callable[[], float]
) -> Game:
    return Game((x, y), (f, lambda: -f()), score)


def bilinear(_: Data) -> Game:
    """The score is the distance from the saddle point, which is not at zero, over the start's."""
    turn = torch.linalg.qr(torch.randn(10, 10)).Q * torch.linspace(0.5, 1.5, 10)
    best, x, y = torch.randn(2, 10), *(torch.zeros(10, requires_grad=True) for _ in range(2))

    def f() -> Tensor:
        noise = torch.randn(10) @ x + torch.randn(10) @ y
        return (x - best[0]) @ turn @ (y - best[1]) + 0.1 * noise

    return _zero_sum([x], [y], f, lambda: float((torch.stack([x, y]) - best).norm() / best.norm()))


def _moons(size: int, degrees: float) -> tuple[Tensor, Tensor]:
    labels, angles = torch.rand(size).round(), math.pi * torch.rand(size)
    points = (2 * labels - 1) * torch.complex(angles.cos() - 0.5, angles.sin() - 0.25)
    points = points * complex(math.cos(math.radians(degrees)), math.sin(math.radians(degrees)))
    return torch.view_as_real(points) + 0.08 * torch.randn(size, 2), labels


def adaptation(_: Data) -> Game:
    """Two moons, labelled as they are and unlabelled after a turn of 35 degrees (Ganin et al.)."""
    body, head = nn.Sequential(nn.Linear(2, 24), nn.Tanh()), nn.Linear(24, 1)
    critic = nn.Sequential(nn.Linear(24, 16), nn.ReLU(), nn.Linear(16, 1))
    (source, labels), target = _moons(2000, 0), _moons(2000, 35)[0]
    domains = torch.arange(128).ge(64).float()

    def f() -> Tensor:
        rows = torch.randint(2000, (64,))
        features = body(torch.cat([source[rows], target[rows]]))
        task = logistic_loss(head(features[:64])[:, 0], labels[rows])
        return task - logistic_loss(critic(features)[:, 0], domains)

    def error() -> float:
        points, truth = _moons(4000, 35)
        return 100 * ((head(body(points))[:, 0] > 0) != truth).float().mean().item()

    return _zero_sum([*body.parameters(), *head.parameters()], [*critic.parameters()], f, error)


def _gan(real: Tensor, codes: int, width: int, score: Callable[[Tensor], float]) -> Game:
    """The generator has the non-saturating loss."""
    leaky, size = partial(nn.LeakyReLU, 0.2), real.shape[1]
    generator = network(codes, width, width, size, activation=leaky)  # type: ignore[arg-type]
    critic = network(size, width, width, 1, activation=leaky)  # type: ignore[arg-type]

    def fooling() -> Tensor:
        return softplus(-critic(generator(torch.randn(128, codes)))).mean()

    def judging() -> Tensor:
        with torch.no_grad():
            points = [real[torch.randint(len(real), (128,))], generator(torch.randn(128, codes))]
        of_real, of_fake = critic(torch.cat(points)).chunk(2)
        return (softplus(-of_real) + softplus(of_fake)).mean()

    sides: tuple[list[Tensor], list[Tensor]] = [*generator.parameters()], [*critic.parameters()]
    return Game(sides, (fooling, judging), lambda: score(generator(torch.randn(4000, codes))))


def _gaussians(centres: Tensor) -> Game:
    """A mode is found if a fifth of its share of the samples lies within three deviations."""
    real = centres.repeat(500, 1) + 0.05 * torch.randn(500 * len(centres), 2)

    def missed(fake: Tensor) -> float:
        shares = (torch.cdist(fake, centres) < 0.15).float().mean(0)
        return float((shares < 0.2 / len(centres)).sum())

    return _gan(real, 4, 48, missed)


def ring(_: Data) -> Game:
    return _gaussians(
        torch.view_as_real(torch.polar(torch.tensor(2.0), torch.arange(8) * math.pi / 4))
    )


def grid(_: Data) -> Game:
    return _gaussians(torch.cartesian_prod(*[torch.linspace(-2, 2, 4)] * 2))


def digits(data: Data) -> Game:
    """The score is the Frechet distance of 7 x 7 pixels, as a share of the data's variance."""
    real = _small_digits(data.mnist)

    def distance(fake: Tensor) -> float:
        ours, theirs = fake.double().T.cov(), real.double().T.cov()
        if not ours.isfinite().all():
            return math.inf
        shared = torch.linalg.eigvals(ours @ theirs).real.relu().sqrt().sum()
        apart = (fake.mean(0) - real.mean(0)).square().sum() + (ours + theirs).trace() - 2 * shared
        return float(apart / theirs.trace())

    return _gan(real, 16, 64, distance)


def debiasing(data: Data) -> Game:
    """An adversary guesses the sex from the logit. The score is error plus parity gap, in %."""
    train, test = _adult(data.adult)
    model = network(train.inputs.shape[1], 32, 1, activation=nn.ReLU)
    adversary = network(1, 16, 1, activation=nn.ReLU)

    def f() -> Tensor:
        rows = torch.randint(len(train.labels), (128,))
        logits = model(train.inputs[rows])
        leak = logistic_loss(adversary(logits)[:, 0], train.sex[rows].float())
        return logistic_loss(logits[:, 0], train.labels[rows].float()) - 4 * leak

    def score() -> float:
        said = (model(test.inputs)[:, 0] > 0).float()
        gap = said[test.sex == 0].mean() - said[test.sex == 1].mean()
        return 100 * float((said != test.labels).float().mean() + gap.abs())

    return _zero_sum([*model.parameters()], [*adversary.parameters()], f, score)


def ranking(data: Data) -> Game:
    """The square loss on pairs as a game (Ying et al., 2016). The score is 100 (1 - AUC)."""
    train, test = _adult(data.adult)
    model, share = (
        network(train.inputs.shape[1], 32, 1, activation=nn.ReLU),
        train.labels.float().mean(),
    )
    means, margin = torch.zeros(2, requires_grad=True), torch.zeros((), requires_grad=True)

    def f() -> Tensor:
        rows = torch.randint(len(train.labels), (128,))
        marks, labels = model(train.inputs[rows])[:, 0], train.labels[rows]
        spread = (labels - share).abs() * (marks - means[labels]).square()
        terms = spread + 2 * (1 + margin) * (share - labels) * marks
        return terms.mean() - share * (1 - share) * margin.square()

    def score() -> float:
        return 100 * (1 - roc_auc_score(test.labels, model(test.inputs)[:, 0].nan_to_num()))

    return _zero_sum([*model.parameters(), means], [margin], f, score)


_adult = cache(adult.load)


@cache
def _small_digits(folder: Path | None) -> Tensor:
    images = load_mnist(folder).train.images[:20_000]
    return avg_pool2d(images.reshape(-1, 1, 28, 28).float() / images.max(), 4).flatten(1)


TASKS = {
    "bilinear game": Task(bilinear, "distance", 2000, 0.3),
    "domain adaptation": Task(adaptation, "target error, %", 1000, 15),
    "ring GAN": Task(ring, "modes missed of 8", 1500, 1),
    "grid GAN": Task(grid, "modes missed of 16", 2500, 4),
    "MNIST GAN": Task(digits, "Frechet distance", 1500, 0.3),
    "debiasing": Task(debiasing, "error + gap, %", 1000, 22),
    "AUC": Task(ranking, "100 - AUC, %", 1000, 10),
}
