"""IPOPT with first derivatives, as CasADi ships it."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np


class _Oracle(casadi.Callback):
    """A NumPy function that returns values and their Jacobian, or with `names` that Jacobian."""

    def __init__(
        self, function: Callable[..., Any], x0: np.ndarray, name: str = "oracle", **names: list[str]
    ) -> None:
        super().__init__()
        self.function, self.x0, self.slopes = function, x0, bool(names)
        self.shape = function(x0)[1].shape
        self.names = names
        self.construct(name, {})

    def get_n_in(self) -> int:
        return 1 + self.slopes

    def get_name_in(self, index: int) -> str:
        return self.names.get("inputs", ["x"])[index]

    def get_name_out(self, index: int) -> str:
        return self.names.get("outputs", ["values"])[index]

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self.shape[1 - index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(self.shape[0], self.shape[1] if self.slopes else 1)

    def eval(self, arguments: Any) -> list[np.ndarray]:
        return [self.function(np.ravel(arguments[0]))[self.slopes]]

    def has_jacobian(self) -> bool:
        return not self.slopes

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, _: Any) -> "_Oracle":
        self.derivative = _Oracle(
            self.function, self.x0, name, inputs=inputs, outputs=outputs
        )  # CasADi keeps no reference
        return self.derivative


def ipopt(
    objective: Callable[..., Any],
    rows: Callable[..., Any],
    x0: np.ndarray,
    limits: tuple[np.ndarray, ...],
    iterations: int,
) -> np.ndarray:
    """`limits` are the lower and upper ones of x, and then of the rows."""
    x, f, g = casadi.MX.sym("x", len(x0)), _Oracle(objective, x0), _Oracle(rows, x0)
    own = {"hessian_approximation": "limited-memory", "max_iter": iterations, "print_level": 0}
    own |= {"sb": "yes", "bound_relax_factor": 0.0, "constr_viol_tol": 1e-7}
    options: Any = {
        "ipopt": own,
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    problem: Any = {"x": x, "f": f(x), "g": g(x)}
    solver = casadi.nlpsol("solver", "ipopt", problem, options)
    return np.ravel(
        solver(x0=x0, **dict(zip(("lbx", "ubx", "lbg", "ubg"), limits, strict=True)))["x"]
    )
