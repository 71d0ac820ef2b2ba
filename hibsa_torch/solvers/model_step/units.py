"""Sizes at the present point, from which every tolerance of the model step gets its unit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..rows import Rows, dot, norm, times
from ..scales import first_positive
from .composite import Composite, Linearized

# A constraint's terms may all vanish at a solution, so its size falls by at most this in a step.
ROW_MEMORY = 0.5
# A variable near zero still counts with the first share of what its constraints span, and the
# second of what all do. Else a vanishing row's multiplier, or a vanishing objective, has no unit.
OF_ITS_ROWS, OF_ALL_ROWS = 1e-2, 1e-4
# A violation above this share of a row's present terms sets its size, however long the last move.
PLAINLY_VIOLATED = 1e-3
# Above this share the objective's unit does not fall, or the violations' prices would vanish too.
FAR_FROM_FEASIBLE = 1e-2


@dataclass
class Units(Rows):
    """The sizes.

    Attributes:
        value: of the terms that make up the objective.
        rows: of each row's terms.
        multipliers: what a row's multiplier would be if the row mattered as much as the objective.
        columns: the mean square of each variable's effect on the rows, in the objective's unit.
    """

    value: Tensor
    rows: Tensor
    multipliers: Tensor
    columns: Tensor


def measure(
    view: Composite, here: Linearized, move: Tensor, y: Tensor, last: Units | None
) -> Units:
    reach, steepness, slopes = here.x.abs() + move.abs(), here.jacobian.abs(), norm(here.jacobian)
    squares = here.jacobian.square().mT
    if view.has_constraints:
        counted, violations = view.is_constraint & (slopes > 0), view.violations(here.values)
        # A flat row's violation, or any row's slack, may be far beyond all that x will do.
        terms, norms = times(steepness, reach), torch.where(counted, slopes, torch.inf)
        distances = (terms + violations) / norms
        distances = distances.minimum(first_positive(reach.amax(1), distances.amax(1))[:, None])
        pulls = norms.square().reciprocal()
        own = times(squares, pulls * distances) / times(squares, pulls).clamp(min=1)
        reach = reach + OF_ITS_ROWS * own + OF_ALL_ROWS * distances.mean(1, keepdim=True)
    rows = here.values.abs() + times(steepness, reach)
    weights = torch.where(view.is_loss, y, view.spans)
    value = here.base.abs() + dot(here.gradient.abs(), reach) + dot(weights, rows)
    value = first_positive(value, norm(here.gradient) + dot(weights, slopes))
    rows = first_positive(rows if last is None else rows.maximum(ROW_MEMORY * last.rows), slopes)
    if view.has_constraints:
        is_plain = violations > PLAINLY_VIOLATED * times(steepness, reach - move.abs())
        rows = torch.where(is_plain, rows.minimum(violations / PLAINLY_VIOLATED), rows)
        if last is not None:
            kept = ((violations / rows).amax(1) / FAR_FROM_FEASIBLE).clamp(max=1)
            value = value.maximum(last.value * kept)
    rows = torch.where(view.is_loss, value[:, None], rows)
    multipliers = torch.where(view.spans > 0, view.spans, value[:, None] / rows)
    columns = times(squares, multipliers.square()) / rows.shape[1] + here.gradient.square()
    typical = first_positive(columns.mean(1))[:, None]
    return Units(value, rows, multipliers, torch.where(columns > 1e-30 * typical, columns, typical))
