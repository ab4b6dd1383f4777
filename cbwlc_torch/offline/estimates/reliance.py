"""Which columns a policy leans on, by permutation (Breiman)."""

import contextlib

from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.evaluation.program import Infeasible, Program
from cbwlc_torch.offline.estimates.support import kept_to_the_log
from cbwlc_torch.offline.fitting.final import FinalModel
from cbwlc_torch.tables.encoding.encoder import Encoder

MOST_ROWS, FEWEST_ROWS, ROWS_IN_ALL = 2000, 200, 40_000
MOST_COLUMNS = 200


def leans_on(problem: Problem, log: LoggedEnv, rows: Tensor, model: FinalModel) -> dict[str, float]:
    """For each column that matters, the share of `rows` whose arm changes when it is shuffled.

    The prices stay those of the limits over all rows.
    """
    columns = log.encoder.places(len(problem.arms)) if isinstance(log.encoder, Encoder) else {}
    if not 0 < len(columns) <= MOST_COLUMNS:
        return {}
    rows = rows[: min(MOST_ROWS, max(FEWEST_ROWS, ROWS_IN_ALL // len(columns)))]
    context, known, offered = log.contexts[rows], log.known_for(rows), log.offered_to_a_policy()
    available = model.on_offer(None if offered is None else offered[rows], len(rows))

    def program(context: Tensor) -> Program:
        outcomes = problem.completed(problem.with_prices(model.predict(context).double()), known)
        planned = kept_to_the_log(
            problem, outcomes, log.overlap.lacking(context) if log.overlap else None
        )
        return Program(problem, Population(planned, available))

    usual, found = program(context), {}
    slopes = usual.to_reward
    with contextlib.suppress(Infeasible):
        optimum = usual.solve()
        slopes = optimum.slopes[optimum.weights.argmax()]
    for name, own in columns.items():
        shuffled = context.clone()
        shuffled[:, own] = context[:, own].roll(1, 0)  # the rows are in random order
        changed = program(shuffled).best_arms(slopes) != usual.best_arms(slopes)
        found[name] = changed.double().mean().item()
    return {name: found[name] for name in sorted(found, key=lambda n: -found[n]) if found[name]}
