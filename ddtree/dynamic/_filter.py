"""A filter for the line search: a step must lower the cost or the defects, and never undo what earlier ones gained."""

import numpy as np

from ddtree.dynamic._model import Values

_MARGIN = 1e-5  # a gain below this share of the defects does not count
_SUFFICIENT_DECREASE = 1e-4  # of the cost, as a share of the predicted one
_NEARLY_FEASIBLE, _TOO_INFEASIBLE = 1e-4, 1e4  # relative to the first defects, or to the size of the states
_ROUNDING = 10 * np.finfo(float).eps


class Filter:
    def __init__(self, first: Values, state_size: float) -> None:
        self._unit = max(_figures(first)[0], state_size)
        self._refused: list[tuple[float, float]] = []  # a point that is worse than one of these in both figures

    def accepts(self, current: Values, trial: Values, predicted: float) -> bool:
        """Whether to move to `trial`, where the linearisation predicts this change of the cost."""
        (defect, cost), (new_defect, new_cost) = _figures(current), _figures(trial)
        noise = _ROUNDING * np.abs(current.costs).sum()
        if not (new_defect <= _TOO_INFEASIBLE * self._unit and np.isfinite(new_cost)):
            return False
        if any(new_defect >= old_defect and new_cost > old_cost + noise for old_defect, old_cost in self._refused):
            return False
        # Near feasibility a step that promises much must deliver it, or the iterates could settle anywhere.
        if defect <= _NEARLY_FEASIBLE * self._unit and predicted < 0 and np.power(-predicted, 2.3) > defect**1.1:
            return new_cost <= cost + _SUFFICIENT_DECREASE * predicted + noise
        if new_defect <= (1 - _MARGIN) * defect or new_cost <= cost - _MARGIN * defect + noise:
            self._refused.append((defect, cost))
            return True
        return False


def _figures(values: Values) -> tuple[float, float]:
    return float(np.abs(values.defects).sum()), float(values.costs.sum())
