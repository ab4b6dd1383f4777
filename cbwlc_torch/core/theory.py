"""The constants of the paper's theorems, with every hidden O(1) factor taken as 1."""

import math
from dataclasses import dataclass

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError


@dataclass(frozen=True)
class Theory:
    """What the theorems assume to be known, and what they derive from it."""

    problem: Problem
    error_bound: float | None  # U; None for a primal that uses no oracle
    margin: float | None = None  # zeta
    delta: float = 0.05
    switches: int = 0  # S

    @property
    def _limits(self) -> int:
        return max(1, len(self.problem.limits))

    @property
    def regret_bound(self) -> float:
        """R(T, delta): Theorem `thm:CB-main` with oracles, Remark `rem:standard` without."""
        horizon, d = self.problem.horizon, self._limits
        if self.error_bound is not None:
            size = d * self.error_bound
        elif self.problem.space is not None:
            size = len(self.problem.space.middle) ** 3  # conjectured; the proved b^19 is vacuous
        else:
            size = len(self.problem.arms) * (self.switches + 1)
        return math.sqrt(size * horizon * math.log(d * horizon / self.delta))

    @property
    def eta(self) -> float:
        """Theorem `thm:main`: (a) given a margin, else (b)."""
        if self.margin:
            return 2 / self.margin
        return max(1.0, math.sqrt(self.problem.horizon / self.regret_bound) / self.problem.ratio)

    def promise(self, has_hard_stop: bool) -> float:
        """The bound on outcome-regret: Theorem `thm:main-BwK`, or `thm:main` (a) or (b)."""
        if has_hard_stop or not self.problem.limits:
            return self.problem.ratio * self.regret_bound
        if self.margin:
            return self.problem.ratio * self.regret_bound / self.margin
        # With eta held at 1, the first term is the larger.
        balanced = math.sqrt(self.problem.horizon * self.regret_bound)
        return max(self.problem.ratio * self.regret_bound, balanced)

    def gamma(self, eta: float) -> float:
        """Theorem `thm:CB-main`, with the factor 1/eta that its proof gives."""
        size = len(self.problem.arms) * self.problem.horizon
        error = (self._limits + 1) * (self.error_bound or 1.0)
        return math.sqrt(size / error) / (eta * self.problem.ratio)

    def hedge_rate(self, switches: int = 0) -> float | None:
        """Hedge's textbook rate; or Fixed-Share's, if the best limit changes `switches` times."""
        horizon = self.problem.horizon
        complexity = (switches + 1) * math.log(self._limits + 1)
        complexity += switches and switches * (1 + math.log(max(1.0, horizon / switches)))
        return (
            math.sqrt(8 * complexity / horizon) / self.slack_width if self.problem.limits else None
        )

    def gradient_rate(self) -> float | None:
        """Zinkevich's rate for projected gradient descent on the simplex."""
        rate = math.sqrt(2 / (self._limits * self.problem.horizon)) / self.slack_width
        return rate if self.problem.limits else None

    @property
    def slack_width(self) -> float:
        """How far apart two limits' slacks, or one and time's 0, can be in a round."""
        problem, ends = self.problem, [0.0]
        for limit in problem.limits:
            for use in problem.outcomes[problem.column(limit)].known_range("preset=paper"):
                ends.append(limit.sign * (problem.pace(limit) - use) / problem.unit(limit))
        return (max(ends) - min(ends)) or 1.0

    def known_margin(self) -> float:
        if not self.margin:
            raise CbwlcError(
                "Zero violation under preset=paper needs the margin: set preset.margin to the "
                "share by which some policy keeps every limit, such as 0.2."
            )
        return self.margin

    def epsilon(self) -> float:
        """Theorem `thm:zero`: 16 T R / (zeta B^2), which must be at most zeta / 2."""
        margin, horizon = self.known_margin(), self.problem.horizon
        epsilon = 16 * self.problem.ratio**2 * self.regret_bound / (margin * horizon)
        if epsilon > margin / 2:
            raise CbwlcError(
                f"The theorem's epsilon is {epsilon:.3g} at a horizon of {horizon:,}, and it is "
                f"admissible only up to margin / 2 = {margin / 2:g}. Set budget.epsilon yourself, "
                f"leave preset=paper out, or use a horizon above "
                f"{horizon * (2 * epsilon / margin) ** 2:.0e}."
            )
        return epsilon
