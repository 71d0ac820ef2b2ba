"""Checking covariances, and factoring them so that no received power can come out negative."""

from typing import Any

import torch
from torch import Tensor

from ..inputs import as_array, require

# Saving with three decimals or more leaves errors below this share of a matrix's size.
MOST_ROUNDING = 1e-2
# A Cholesky pivot within this many roundings of zero may hide a null direction.
DOUBTFUL_PIVOT = 1e4


def checked_covariances(given: Any) -> Tensor:
    q = as_array("covariances", given, complex_=True)
    matlab = "If the antennas come first, as is usual in MATLAB, pass " + (
        "Q.transpose(4, 2, 3, 0, 1)" if q.ndim == 5 else "Q.transpose(2, 3, 0, 1)"
    )
    if q.ndim not in (4, 5) or q.shape[-1] != q.shape[-2] or q.shape[-3] != q.shape[-4]:
        raise ValueError(
            "covariances must have shape (users, users, antennas, antennas), or that after a batch "
            f"dimension; got {tuple(q.shape)}. {matlab}"
        )
    q = q.to(torch.promote_types(q.dtype, torch.complex64))
    hermitian = q.lerp(q.mH, 0.5)
    skew = 2 * _sizes(q.detach() - hermitian.detach())
    rule = f"Hermitian ({matlab[0].lower()}{matlab[1:]}), with |Q - Q^H| = 0"
    require("covariances", skew, skew <= MOST_ROUNDING * _sizes(hermitian), rule)
    return hermitian


def factored(q: Tensor) -> tuple[Tensor, Tensor]:
    """Return L and Q = L L^H in complex128, where eigenvalues that are only rounding are zero.

    Left in, they would put a floor under the interference at a null, far above the noise.
    """
    eps, wide = torch.finfo(q.dtype).eps, q.to(torch.complex128)
    # Cholesky is much cheaper than the eigenvalues, and serves a matrix of full rank.
    factors, failed = torch.linalg.cholesky_ex(wide)
    traces = wide.diagonal(0, -2, -1).real.sum(-1)
    pivots = factors.diagonal(0, -2, -1).real.amin(-1).square()
    doubtful = (failed > 0) | (pivots <= DOUBTFUL_PIVOT * eps * traces)
    if doubtful.any():
        values, vectors = torch.linalg.eigh(wide[doubtful])
        lowest = torch.zeros_like(traces).masked_scatter(doubtful, values[:, 0])
        rule = "positive semidefinite, with no eigenvalue below 0"
        require("covariances", lowest, lowest >= -MOST_ROUNDING * traces, rule)
        # Rounding scatters the zero eigenvalues about as far up as down.
        rounding = torch.maximum(-2 * values[:, :1], 2 * eps * traces[doubtful][:, None])
        factors[doubtful] = vectors * values.masked_fill(values <= rounding, 0).sqrt()[:, None]
        wide = wide.index_put((doubtful,), factors[doubtful] @ factors[doubtful].mH)
    return factors, wide


def _sizes(q: Tensor) -> Tensor:
    # In float64, since the squares of physical gains underflow in float32.
    return torch.linalg.vector_norm(torch.view_as_real(q), dim=(-3, -2, -1), dtype=torch.float64)


def received_powers(beams: Tensor, factors: Tensor) -> Tensor:
    """Return x_k^H Q_ki x_k as [k, i]. `factors[k]` has each L_ki side by side."""
    amplitudes = beams.conj()[..., None, :] @ factors
    squares = torch.view_as_real(amplitudes).square()
    return squares.reshape(*beams.shape[:-1], beams.shape[-2], -1).sum(-1)
