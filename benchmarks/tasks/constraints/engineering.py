"""Networks that learn to allocate: radio power, and the output of power stations."""

import torch
from torch import Tensor, nn

from .task import Late, Method, Score, Setting, adam, network


def radio(method: Method, setting: Setting) -> Score:
    """The best sum rate over fading at which each of six unequal links averages 0.9 bits."""
    links, least, steps = 6, 0.9, setting.steps(2000)
    strengths = 0.4 * torch.ones(links, links) + torch.logspace(-0.2, 0.8, links).diag()
    gains = strengths * torch.empty(4000, links, links).exponential_()
    features = (gains.flatten(1) + 0.05).log()
    policy = network(links**2, 48, links, activation=nn.ReLU)
    step = method(adam(policy.parameters(), 2e-3), links)

    def terms(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        received = policy(features[rows]).sigmoid()[:, :, None] * gains[rows]
        signal = received.diagonal(dim1=1, dim2=2)
        rates = (1 + signal / (received.sum(1) - signal + 0.3)).log2().mean(0)
        return rates.sum(), 1 - rates / least

    late = Late(steps)
    for done in range(steps):
        total, shortfalls = terms(torch.randint(len(gains), (64,)))
        step(-total, least * shortfalls)
        late.look(done, lambda: terms(slice(None)))
    return late.score()


def dispatch(method: Method, setting: Setting) -> Score:
    """The cheapest outputs that meet the demand, one equality for each of 2,048 cases."""
    cases, stations, steps = 2048, 6, setting.steps(2500)
    inputs = 2 * torch.rand(cases, stations + 1) - 1
    demand, prices = 300 + 100 * inputs[:, 0], 30 + 10 * inputs[:, 1:]
    net = network(stations + 1, 48, stations)
    step = method(adam(net.parameters(), 3e-3), cases, equal=True, indexed=True)

    def terms(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        output = 100 * net(inputs[rows]).sigmoid()
        cost = (prices[rows] * output + 0.1 * output.square()).sum(1).mean()
        return cost, output.sum(1) - demand[rows]

    def measure() -> tuple[Tensor, Tensor]:
        cost, surplus = terms(slice(None))
        return cost, (surplus / demand).abs().mean()

    late, order = Late(steps), torch.arange(cases).chunk(16)
    for done in range(steps):
        order = order if done % 16 else torch.randperm(cases).chunk(16)
        step(*terms(order[done % 16]), index=order[done % 16])
        late.look(done, measure)
    return late.score()
