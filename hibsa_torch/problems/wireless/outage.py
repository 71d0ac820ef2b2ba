"""The SINR threshold that a Rayleigh-faded link meets with a given probability."""

import torch
from torch import Tensor

MOST_NEWTON_STEPS = 100


def outage_factor(interference: Tensor, noise: Tensor, outage: Tensor) -> Tensor:
    """Return xi, such that the SINR is below xi * mean signal power with probability `outage`.

    xi is the positive root of  log(1 - outage) + noise * xi + sum_k log(1 + interference[k] * xi),
    with the interferers' mean powers along the last dimension.

    >>> powers, tenth = torch.tensor([0.2, 0.5, 0.1]), torch.tensor(0.1)
    >>> outage_factor(powers, tenth, tenth)
    tensor(0.1194)
    """
    target = -torch.log1p(-outage)
    differentiated = any(tensor.requires_grad for tensor in (interference, noise, outage))

    def excess(xi: Tensor) -> Tensor:
        return noise * xi + (interference * xi[..., None]).log1p().sum(-1) - target

    with torch.no_grad():
        # The function is concave and rising, so Newton from 0 climbs to the root without a miss.
        xi = target / (noise + interference.sum(-1))
        close = torch.finfo(xi.dtype).eps ** 0.5
        for _ in range(MOST_NEWTON_STEPS):
            step = excess(xi) / _slope(xi, interference, noise)
            xi = xi - step
            if not (step.abs() > close * xi).any():
                break
        if not differentiated:
            return xi
        slope = _slope(xi, interference, noise)
    # Two more steps leave xi where it is, and have the implicit function's first two derivatives.
    xi = xi - excess(xi) / slope
    return xi - excess(xi) / slope


def _slope(xi: Tensor, interference: Tensor, noise: Tensor) -> Tensor:
    return noise + (interference / (1 + interference * xi[..., None])).sum(-1)
