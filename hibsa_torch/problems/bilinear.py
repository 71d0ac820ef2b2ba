"""The bilinear game of the paper's Example 1."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._checks import finite
from ..solvers import Result, solve
from .inputs import Draws, as_array, shaped_like


class BilinearGame:
    """min over x, max over y of y' A x, on which plain descent-ascent circles for ever.

    >>> BilinearGame.random(5).solve().converged
    True
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = as_array("matrix", matrix)
        if self.matrix.ndim not in (2, 3):
            raise ValueError(
                f"matrix must be a matrix or a batch of them, got shape {tuple(self.matrix.shape)}"
            )

    @classmethod
    def random(
        cls,
        size: int = 10,
        *,
        condition: float | None = None,
        batch: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Draw a square Gaussian matrix. `condition` spaces its singular values from it to 1."""
        matrix = Draws(seed, batch).normal(size, size)
        if condition is None:
            return cls(matrix)
        if finite("condition", condition) < 1:
            raise ValueError(f"condition must be at least 1, got {condition}")
        left, _, right = torch.linalg.svd(matrix)
        return cls(left * torch.linspace(condition, 1, size, dtype=matrix.dtype) @ right)

    def solve(self, x0: Any = None, y0: Any = None, **options: Any) -> Result:
        """Start from all ones by default. The squared gap is the paper's |A x|^2 + |A' y|^2."""
        x, y = torch.ones_like(self.matrix[..., 0, :]), torch.ones_like(self.matrix[..., 0])
        x = x if x0 is None else shaped_like("x0", x0, x)
        y = y if y0 is None else shaped_like("y0", y0, y)
        return solve(_payoff, x, y, batched=self.matrix.ndim == 3, data=self.matrix, **options)


def _payoff(x: Tensor, y: Tensor, matrix: Tensor) -> Tensor:
    return (y[..., None, :] @ matrix @ x[..., None])[..., 0, 0]
