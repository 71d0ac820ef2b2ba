"""Latent-variable models: a VAE under a reconstruction bound, and a codec with a falling rate."""

import torch
from torch import Tensor, nn

from .task import Late, Method, Score, Setting, adam, network


def _curved_data(rows: int, factors: int, features: int) -> Tensor:
    """Points near a curved surface, with a variance of 1 over all features."""
    data = (torch.randn(rows, factors) @ torch.randn(factors, features) / 2).tanh()
    data = data + 0.05 * torch.randn(rows, features)
    return data / data.var(0).sum().sqrt()


def vae(method: Method, setting: Setting) -> Score:
    """GECO's problem: the least KL at a given reconstruction error. The KL starts near zero."""
    bound, latent, steps = 0.15, 6, setting.steps(2000)
    data = _curved_data(4000, 4, 24)
    encoder = network(24, 32, 2 * latent, activation=nn.ReLU)
    decoder = network(latent, 32, 24, activation=nn.ReLU)
    step = method(adam([*encoder.parameters(), *decoder.parameters()], 3e-3), 1)

    def terms(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = encoder(x).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        kl = (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        return kl, (decoder(code) - x).square().sum(1).mean() / bound - 1

    late = Late(steps)
    for done in range(steps):
        kl, excess = terms(data[torch.randint(len(data), (64,))])
        step(kl, bound * excess)
        late.look(done, lambda: terms(data))
    return late.score()


def codec(method: Method, setting: Setting) -> Score:
    """Least distortion at a rate whose bound falls from 40 bits, which is slack, to 8."""
    latent, steps = 8, setting.steps(2500)
    data = _curved_data(4000, 5, 24)
    encoder, decoder = network(24, 32, latent), network(latent, 32, 24)
    log_scales = torch.zeros(latent, requires_grad=True)
    step = method(adam([*encoder.parameters(), *decoder.parameters(), log_scales], 3e-3), 1)

    def terms(x: Tensor) -> tuple[Tensor, Tensor]:
        code = 4 * encoder(x) + torch.rand(len(x), latent) - 0.5  # noise stands for rounding
        distance, scales = code.abs(), log_scales.exp()
        mass = ((0.5 - distance) / scales).sigmoid() - ((-0.5 - distance) / scales).sigmoid()
        bits = -(mass + 1e-9).log2().sum(1).mean()
        return (decoder(code / 4) - x).square().sum(1).mean(), bits

    def measure() -> tuple[Tensor, Tensor]:
        distortion, bits = terms(data)
        return distortion, bits / 8 - 1

    late = Late(steps)
    for done in range(steps):
        distortion, bits = terms(data[torch.randint(len(data), (64,))])
        step(distortion, bits - max(40 - 32 * done / (0.6 * steps), 8))
        late.look(done, measure)
    return late.score()
