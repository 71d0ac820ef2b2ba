"""Constrained problems of CUTEst, from the S2MPJ collection in `optiprofiler`."""

import csv
import importlib
import re
import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from baselines.ipopt import ipopt
from optiprofiler.problem_libs.s2mpj import s2mpj_tools
from scipy.optimize import Bounds, minimize
from torch import Tensor

from hibsa_torch import Result, minimax, prox, solve

ROOT = Path(s2mpj_tools.__file__).parent
FOLDER = ROOT / "src" / "python_problems"
HOCK_SCHITTKOWSKI = [f"HS{n}" for n in range(1, 120) if (FOLDER / f"HS{n}.py").exists()]
# The files state HS54's optimum without its sign, and for the other two one that belongs to a
# neighbouring problem or a looser tolerance. For those the solvers' own best is used.
CORRECTED = {"HS54": -0.90807482, "HS72": None, "HS75": None}
FEASIBLE, CLOSE, ITERATIONS, INFINITE = 1e-6, 1e-5, 400, 1e20
# The collection is slow Python, so its own evaluation sets what is affordable.
MOST_VARIABLES, MOST_ENTRIES, OF_A_FAMILY = 200, 2000, 1


def drawn() -> list[str]:
    """Return the first of each family from A to L that has an objective and constraints."""
    with (ROOT / "probinfo_python.csv").open() as file:
        rows = list(csv.DictReader(file))
    families: dict[str, list[str]] = {}
    for row in rows:
        name, variables, constraints = row["problem_name"], int(row["dim"]), int(row["mcon"])
        small = variables <= MOST_VARIABLES and 0 < variables * constraints <= MOST_ENTRIES
        if small and row["isfeasibility"] == "0" and name < "M" and not re.match(r"HS\d", name):
            families.setdefault(re.split(r"\d", name)[0][:6], []).append(name)
    return [name for names in families.values() for name in names[:OF_A_FAMILY]]


class Problem:
    """`f`, `g` and `h` return values and their Jacobian, for min f with g <= 0 and h = 0."""

    def __init__(self, name: str) -> None:
        sys.path[:0] = [path for path in map(str, (FOLDER.parent, FOLDER)) if path not in sys.path]
        p = getattr(importlib.import_module(name), name)()
        limits = (p.xlower, p.xupper, getattr(p, "clower", []), getattr(p, "cupper", []))
        self.low, self.high, self._least, self._most = map(_widened, limits)
        self.x0 = p.x0.ravel().clip(self.low, self.high)
        self.f = _remembering(p.fgx)
        self._rows = _remembering(p.cJx if p.m else lambda x: (x[:0], x[:0]))
        stated = re.findall(
            r"SOLTN\S*\s+(-?[\d.]+(?:[DE][-+]?\d+)?)", (FOLDER / f"{name}.py").read_text()
        )
        least = min((float(text.replace("D", "E")) for text in stated), default=None)
        # Other files state values for several sizes, or local ones.
        self.stated = CORRECTED.get(name, least) if name in HOCK_SCHITTKOWSKI else None

    def g(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), ranged = self._rows(x), self._least != self._most
        up, down = ranged & np.isfinite(self._most), ranged & np.isfinite(self._least)
        excess = np.r_[(values - self._most)[up], (self._least - values)[down]]
        return excess, np.r_[slopes[up], -slopes[down]]

    def h(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), equal = self._rows(x), self._least == self._most
        return (values - self._least)[equal], slopes[equal]

    def ours(self, iterations: int = ITERATIONS) -> Result:
        f, g, h = map(_in_torch, (self.f, self.g, self.h))
        options: dict[str, Any] = {"bounds": Bounds(self.low, self.high), "max_iter": iterations}
        return minimax(f, self.x0, inequalities=g, equalities=h, **options)

    def lagrangian(self, iterations: int = ITERATIONS) -> np.ndarray:
        """Ours through `solve`, which is not told that y holds multipliers."""
        f, g, h = map(_in_torch, (self.f, self.g, self.h))
        signed, free = (len(kind(self.x0)[0]) for kind in (self.g, self.h))
        if not signed + free:
            return self.ours(iterations).x.numpy()
        sets = prox.Box(self.low, self.high), prox.Box([0] * signed + [-np.inf] * free, None)

        def payoff(x: Tensor, y: Tensor) -> Tensor:
            return f(x)[0] + y @ torch.cat([g(x), h(x)])

        return solve(payoff, self.x0, np.zeros(signed + free), *sets, None, iterations).x.numpy()

    def slsqp(self, iterations: int = ITERATIONS) -> np.ndarray:
        constraints = [
            {"type": kind, "fun": lambda x, f=f: -f(x)[0], "jac": lambda x, f=f: -f(x)[1]}
            for kind, f in (("ineq", self.g), ("eq", self.h))
            if len(f(self.x0)[0])
        ]
        options = {"bounds": Bounds(self.low, self.high), "constraints": constraints}
        return minimize(
            lambda x: self.f(x)[0][0],
            self.x0,
            jac=lambda x: self.f(x)[1][0].copy(),
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": iterations},
            **options,
        ).x

    def ipopt(self, iterations: int = ITERATIONS) -> np.ndarray:
        limits = (self.low, self.high, self._least, self._most)
        return ipopt(self.f, self._rows, self.x0, limits, iterations)

    def value_at(self, x: np.ndarray) -> float:
        """Return the objective, or infinity at a point that is not feasible."""
        excess = np.r_[self.g(x)[0], abs(self.h(x)[0]), self.low - x, x - self.high]
        return self.f(x)[0][0] if (excess <= FEASIBLE).all() else np.inf

    def reaches_best(self, values: dict[str, float]) -> dict[str, bool]:
        """The best known value is the collection's, or where it has none the least of these."""
        best = min(values.values()) if self.stated is None else self.stated
        return {
            name: bool(v <= best + CLOSE * max(1, abs(best)) < np.inf) for name, v in values.items()
        }


def _widened(limits: Any) -> np.ndarray:
    limits = np.ravel(limits).astype(float)
    return np.where(abs(limits) >= INFINITE, np.copysign(np.inf, limits), limits)


def _remembering(oracle: Callable[..., Any]) -> Callable[..., Any]:
    @lru_cache(maxsize=4)
    def at(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        x = np.frombuffer(point)
        values, slopes = oracle(x.reshape(-1, 1).copy())
        slopes = slopes.toarray() if hasattr(slopes, "toarray") else slopes
        return np.ravel(values).astype(float), np.reshape(slopes, (-1, len(x))).astype(float)

    return lambda x: at(np.asarray(x, float).tobytes())


def _in_torch(oracle: Callable[..., Any]) -> Callable[..., Tensor]:
    def wrapped(x: Tensor) -> Tensor:
        values, jacobian = map(torch.tensor, oracle(x.detach().numpy()))
        return values + jacobian @ (x - x.detach()) if x.requires_grad else values

    return wrapped
