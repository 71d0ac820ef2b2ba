"""Policies on contextual bandits, whose true returns and costs can be summed exactly."""

import math

import torch
from torch import Tensor, nn

from .task import Late, Method, Score, Setting, adam, network


def ppo(method: Method, setting: Setting) -> Score:
    """The most return at a mean cost of 0.3. Each rollout's cost serves for 20 steps."""
    limit, rounds, states = 0.3, setting.steps(120), torch.randn(256, 6)
    costs = (states @ torch.randn(6, 5) / 2).sigmoid()
    rewards = 10 * costs + 2 * (states @ torch.randn(6, 5) / 2).tanh()
    policy = network(6, 32, 5)
    step = method(adam(policy.parameters(), 1e-3), 1)

    def measure() -> tuple[Tensor, Tensor]:
        odds = policy(states).softmax(1)
        return (odds * rewards).sum(1).mean(), (odds * costs).sum(1).mean() / limit - 1

    late = Late(rounds)
    for done in range(rounds):
        with torch.no_grad():
            seen = torch.randint(len(states), (1024,))
            old = policy(states[seen]).softmax(1)
            actions = torch.multinomial(old, 1)
            outcomes = torch.stack([rewards, costs])[:, seen]
            drawn = outcomes[:, torch.arange(len(seen)), actions[:, 0]]
            advantages = drawn - (outcomes * old).sum(2)
        for rows in torch.randint(len(seen), (20, 128)):
            odds = policy(states[seen[rows]]).softmax(1)
            ratio = (odds / old[rows]).gather(1, actions[rows])[:, 0]
            gain, spent = advantages[:, rows]
            loss = -torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
            step(loss, (ratio * spent).mean(), measured=drawn[1].mean() - limit)
        late.look(done, measure)
    return late.score()


def grpo(method: Method, setting: Setting) -> Score:
    """The most reward within 0.5 nats of the first policy. The loss's value is rounding error."""
    budget, steps, prompts = 0.5, setting.steps(1500), torch.randn(64, 8)
    rewards, policy = 2 * (prompts @ torch.randn(8, 16) / 3).tanh(), network(8, 32, 16)
    start = policy(prompts).detach().log_softmax(1)
    step = method(adam(policy.parameters(), 3e-3), 1)

    def kl(log_odds: Tensor, reference: Tensor) -> Tensor:
        return (log_odds.exp() * (log_odds - reference)).sum(1).mean()

    def measure() -> tuple[Tensor, Tensor]:
        log_odds = policy(prompts).log_softmax(1)
        return (log_odds.exp() * rewards).sum(1).mean(), kl(log_odds, start) / budget - 1

    late = Late(steps)
    for done in range(steps):
        rows = torch.randint(len(prompts), (16,))
        log_odds = policy(prompts[rows]).log_softmax(1)
        answers = torch.multinomial(log_odds.exp(), 8, replacement=True)
        reward, chosen = rewards[rows].gather(1, answers), log_odds.gather(1, answers)
        advantage = (reward - reward.mean(1, keepdim=True)) / (reward.std(1, keepdim=True) + 1e-4)
        loss = -((chosen - chosen.detach()).exp() * advantage).mean()
        step(loss, kl(log_odds, start[rows]) - budget)
        late.look(done, measure)
    return late.score()


def sac(method: Method, setting: Setting) -> Score:
    """SAC's actor, with an entropy of at least -2. The critic's values drift towards -100."""
    least, steps, states = -2.0, setting.steps(2000), torch.randn(512, 4)
    best = 0.7 * (states @ torch.randn(4, 2) / 2).tanh()
    actor = network(4, 32, 4, activation=nn.ReLU)
    step = method(adam(actor.parameters(), 3e-3), 1)

    def terms(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        mean, log_sd = actor(states[rows]).chunk(2, 1)
        noise = torch.randn_like(mean)
        action = (mean + log_sd.exp() * noise).tanh()
        density = -(noise.square() + math.log(2 * math.pi)) / 2 - log_sd
        entropy = -(density - (1 - action.square() + 1e-6).log()).sum(1).mean()
        return (action - best[rows]).square().sum(1).mean(), (least - entropy) / abs(least)

    late = Late(steps)
    for done in range(steps):
        regret, shortfall = terms(torch.randint(len(states), (64,)))
        step(regret + 100 * (1 - math.exp(-done / 300)), abs(least) * shortfall)
        late.look(done, lambda: terms(slice(None)))
    return late.score()
