"""Ways to train two players with Adam. Each takes one gradient for each side in a round."""

import torch
from tasks.players.games import Game
from torch import Tensor

from hibsa_torch import HiBSA

# Lookahead-minmax goes back this share of the way after so many rounds (Chavdarova et al., 2021).
LOOKAHEAD_ROUNDS, LOOKAHEAD_SHARE = 5, 0.5


def _adams(game: Game, rate: float) -> list[torch.optim.Optimizer]:
    return [torch.optim.Adam(side, rate, (0.5, 0.999), fused=True) for side in game.sides]


def _differentiate(game: Game, side: int) -> None:
    gradients = torch.autograd.grad(game.losses[side](), game.sides[side])
    for param, gradient in zip(game.sides[side], gradients, strict=True):
        param.grad = gradient.contiguous()


def _copies(params: list[Tensor]) -> list[Tensor]:
    return [param.detach().clone() for param in params]


def ours(game: Game, rate: float, rounds: int) -> None:
    first, second = _adams(game, rate)
    optimizer = HiBSA(first, second, gamma="auto")
    for _ in range(rounds):
        optimizer.step(*game.losses)


def descent_ascent(game: Game, rate: float, rounds: int, looks_ahead: bool = False) -> None:
    adams, params = _adams(game, rate), game.sides[0] + game.sides[1]
    slow = _copies(params)
    for done in range(1, rounds + 1):
        for side, adam in enumerate(adams):
            _differentiate(game, side)
            adam.step()
        if looks_ahead and done % LOOKAHEAD_ROUNDS == 0:
            for param, anchor in zip(params, slow, strict=True):
                anchor.copy_(param.detach().lerp_(anchor, LOOKAHEAD_SHARE))


def lookahead(game: Game, rate: float, rounds: int) -> None:
    descent_ascent(game, rate, rounds, looks_ahead=True)


def optimistic(game: Game, rate: float, rounds: int) -> None:
    """Twice Adam's step, less the one before."""
    adams, last = _adams(game, rate), [[0 * p.detach() for p in side] for side in game.sides]
    for _ in range(rounds):
        for side, adam in enumerate(adams):
            _differentiate(game, side)
            before = _copies(game.sides[side])
            adam.step()
            for param, start, earlier in zip(game.sides[side], before, last[side], strict=True):
                move = param.detach() - start
                param.detach().add_(move - earlier)
                earlier.copy_(move)


def extragradient(game: Game, rate: float, rounds: int) -> None:
    """A trial step of both sides gives the gradients for the real one."""
    adams, params = _adams(game, rate), game.sides[0] + game.sides[1]
    for _ in range(rounds // 2):
        starts = _copies(params)
        for is_real in (False, True):
            for side in (0, 1):
                _differentiate(game, side)
            for param, start in zip(params, starts, strict=True) if is_real else ():
                param.detach().copy_(start)
            for adam in adams:
                adam.step()


METHODS = {
    "ours": ours,
    "descent-ascent": descent_ascent,
    "optimistic": optimistic,
    "extragradient": extragradient,
    "Lookahead": lookahead,
}
