"""Giving a new game what an earlier game or a log has taught."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from cbwlc_torch.core.names import find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.oracles.candidates import with_only
from cbwlc_torch.runs.checkpoints import Checkpoint

ORACLES = ("oracle.", "direct.")
STUDY_SHARE = 1 / 20  # of the rows so far: each block is judged before it is learned


def carry_over(game: nn.Module, state: Mapping[str, Any], prefixes: tuple[str, ...]) -> None:
    """Load the entries of `state` under `prefixes`. Arms that it lacks stay fresh."""
    fresh = game.state_dict()
    wanted, offered = ({key for key in keys if key.startswith(prefixes)} for keys in (fresh, state))
    if wanted != offered:
        raise KeyError(min(wanted ^ offered))
    for key in wanted:
        old = state[key]
        if isinstance(old, Tensor) and old.shape != fresh[key].shape:
            fresh[key][tuple(map(slice, old.shape))] = old
        else:
            fresh[key] = old
    game.load_state_dict(fresh)


def from_checkpoint(game: Game, earlier: Checkpoint) -> None:
    """The oracles as the earlier run left them. The budget starts afresh."""
    old, new = Problem.from_plain(earlier.content["problem"]), game.problem
    for what, before, now in (
        ("arms", old.arms, new.arms),
        ("learned outcomes", *([o.name for o in p.outcomes if o.is_learned] for p in (old, new))),
    ):
        if before != now:
            raise CbwlcError(
                f"warm_start: {earlier.path} has the {what} {quoted(before)}, not {quoted(now)}."
            )
    try:
        game.load_state_dict(game.state_dict() | earlier.state_for(game, ORACLES))
    except (RuntimeError, KeyError, ValueError) as error:
        raise CbwlcError(
            f"warm_start: {earlier.path} has another model or context. Use the same model settings."
        ) from error
    own = game.primal.state_dict(prefix="primal.")
    if own.keys() == {key for key in earlier.content["game"] if key.startswith("primal.")}:
        # So that it does not explore as if it knew nothing.
        carry_over(game, earlier.state_for(game, ("primal.",)), ("primal.",))


def study_blocks(rows: int) -> Iterator[slice]:
    """So many rows, in the blocks that an oracle learns them in."""
    done = 0
    while done < rows:
        start, done = done, min(rows, done + max(1, min(4096, int(STUDY_SHARE * done))))
        yield slice(start, done)


def from_log(game: Game, log: LoggedEnv) -> None:
    """Train the oracles on every row of `log`, whose contexts are encoded as the game's are."""
    problem = game.problem
    played = problem.arms[:1] * len(log.problem.arms) if log.by_position else log.problem.arms
    arms = torch.tensor(
        [problem.arms.index(find_arm(a, problem.arms, "warm_start")) for a in played]
    )
    logged = ["reward", *(resource.name for resource in log.problem.resources)]
    names = ["reward", *(resource.name for resource in problem.resources)]
    if absent := [
        n for n, o in zip(names, problem.outcomes, strict=True) if n not in logged and not o.prices
    ]:
        raise CbwlcError(f"warm_start: the log has no resource {quoted(absent)}.")
    columns = [
        logged.index(name) if name in logged else 0 for name in names
    ]  # price lists go unread
    device = game.dual.weights().device
    for rows in map(log.order.__getitem__, study_blocks(len(log.order))):
        shown, arm = log.contexts[rows], log.logged_arm[rows]
        shown = with_only(shown, arm, log.problem) if problem.candidate_features else shown
        block = shown, arms[arm], log.outcomes[rows][:, columns]
        game.study(*(tensor.to(device) for tensor in block))
