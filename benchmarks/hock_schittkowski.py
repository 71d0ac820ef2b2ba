"""Hock and Schittkowski's constrained problems, from the S2MPJ collection in `optiprofiler`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from optiprofiler.problem_libs.s2mpj import s2mpj_tools
from scipy.optimize import Bounds, minimize
from torch import Tensor

from hibsa_torch import Result, minimax

FOLDER = Path(s2mpj_tools.__file__).parent / "src" / "python_problems"
NAMES = [f"HS{n}" for n in range(1, 120) if (FOLDER / f"HS{n}.py").exists()]
# The files state HS54's optimum without its sign, and for the other two one that belongs to a
# neighbouring problem or a looser tolerance. For those the solvers' own best is used.
CORRECTED = {"HS54": -0.90807482, "HS72": None, "HS75": None}
FEASIBLE, CLOSE = 1e-6, 1e-5


class Problem:
    def __init__(self, name: str) -> None:
        self.p = p = s2mpj_tools.s2mpj_load(name)
        self.f = lambda x: np.atleast_1d(p.fun(x)), lambda x: p.grad(x)[None]
        self.g = (
            lambda x: np.r_[p.aub @ x - p.bub, p.cub(x)],
            lambda x: np.vstack([p.aub, p.jcub(x)]),
        )
        self.h = (
            lambda x: np.r_[p.aeq @ x - p.beq, p.ceq(x)],
            lambda x: np.vstack([p.aeq, p.jceq(x)]),
        )
        stated = re.findall(
            r"SOLTN\S*\s+(-?[\d.]+(?:[DE][-+]?\d+)?)", (FOLDER / f"{name}.py").read_text()
        )
        self.stated = min((float(text.replace("D", "E")) for text in stated), default=None)
        self.stated = CORRECTED.get(name, self.stated)

    def ours(self) -> Result:
        g, h = _in_torch(*self.g), _in_torch(*self.h)
        bounds = Bounds(self.p.xl, self.p.xu)
        return minimax(
            _in_torch(*self.f),
            self.p.x0,
            inequalities=g,
            equalities=h,
            bounds=bounds,
            max_iter=1000,
        )

    def slsqp(self) -> np.ndarray:
        constraints = [
            {"type": kind, "fun": lambda x, f=f: -f(x), "jac": lambda x, j=j: -j(x)}
            for kind, (f, j) in (("ineq", self.g), ("eq", self.h))
            if len(f(self.p.x0))
        ]
        options = {"bounds": Bounds(self.p.xl, self.p.xu), "constraints": constraints}
        limits = {"ftol": 1e-12, "maxiter": 1000}
        return minimize(
            self.p.fun, self.p.x0, jac=self.p.grad, method="SLSQP", options=limits, **options
        ).x

    def value_at(self, x: np.ndarray) -> float:
        """Return the objective, or infinity at a point that is not feasible."""
        return self.p.fun(x) if self.p.maxcv(x) <= FEASIBLE else np.inf

    def reaches_best(self, values: dict[str, float]) -> dict[str, bool]:
        """The best known value is the collection's, or where it has none the least of these."""
        best = min(values.values()) if self.stated is None else self.stated
        return {
            name: bool(v <= best + CLOSE * max(1, abs(best)) < np.inf) for name, v in values.items()
        }


def _in_torch(function: Callable[..., Any], jacobian: Callable[..., Any]) -> Callable[..., Tensor]:
    def wrapped(x: Tensor) -> Tensor:
        at = x.detach().numpy()
        value = torch.tensor(function(at))
        return value + torch.tensor(jacobian(at)) @ (x - x.detach()) if x.requires_grad else value

    return wrapped
