"""Putting a training run into service: in a new bandit, or as a running one's model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from cbwlc_torch.core.names import fold
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, quoted, warn
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.live import saving
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.terms import Terms, new_token
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.restating import vetted
from cbwlc_torch.live.store.definition import parts_of
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.oracles import MLP
from cbwlc_torch.runs import service
from cbwlc_torch.runs.checkpoints import Checkpoint
from cbwlc_torch.runs.warm_starts import carry_over
from cbwlc_torch.tables.candidates import PREFIX
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder
from cbwlc_torch.tables.table import loose


def _in_replay(game: Game) -> dict[str, Any] | None:
    """The rounds that the default model has kept, if it models every learned outcome."""
    members, problem = list(getattr(game.oracle, "members", ())), game.problem
    if (
        len(members) != 1
        or not isinstance(members[0], MLP)
        or any(o.known for o in problem.outcomes)
    ):
        return None
    replay = members[0].replay
    context, arm, learned = replay.by_age(torch.arange(len(replay)).flip(0))
    outcomes = torch.zeros(len(arm), len(problem.outcomes), dtype=torch.float64)
    for column, outcome in enumerate(problem.outcomes):
        outcomes[:, column] = torch.tensor(outcome.prices).double()[arm] if outcome.prices else 0
    outcomes[:, game.oracle.columns[0]] = learned.double()  # type: ignore[index, union-attr]
    return {"context": context, "arm": arm, "outcomes": outcomes}


def _taught(saved: Checkpoint, run: Player, builder: Builder, terms: Terms) -> Player:
    """A player for `terms` who knows what the `run` does, and has spent nothing."""
    problem, source = run.problem_under(terms), run.game.problem
    shapes = [(p.arms, [(o.name, o.is_learned) for o in p.resources]) for p in (source, problem)]
    rounds = saved.content.get("service")
    if rounds is None and problem.takes_any_arms and not source.takes_any_arms:
        try:
            carry_over(game := builder.build(problem), run.game.state_dict(), ("oracle.",))
        except (RuntimeError, KeyError) as error:
            raise CbwlcError("Its model has other outcomes than the bandit's.") from error
        game.primal.study(torch.zeros(run.game.primal.rounds, dtype=torch.int64))
    elif rounds is None and shapes[0] == shapes[1]:
        game = builder.rebuilt(run.game, problem, restarts=True, keeps_prices=False)
    elif rounds := rounds or _in_replay(run.game):
        service.study(game := builder.build(problem), rounds, source)
    else:
        raise CbwlcError(
            "The run keeps no rounds to learn from, so it needs the bandit's arms and resources "
            f"in the same order: {quoted(problem.arms)}; {quoted(terms.resources) or 'none'}."
        )
    player = Player(builder, game, run.encoder)
    player.specimen, player.encoder_names = run.specimen, run.encoder_names
    return player


def opened_afresh(saved: Checkpoint, state: Callable[[Problem], Terms]) -> tuple[Memory, Player]:
    """A run's model with new books, whose terms `state` gives for the run's problem."""
    run = saving.player_from(saved)
    problem = run.game.problem
    problem = problem.with_any_arms() if getattr(run.encoder, "by_position", False) else problem
    player = _taught(saved, run, run.builder, terms := state(problem))
    if player.specimen is not None:
        service.start_at_fitted_prices(player.game, player.specimen)
    player.game.learner.reprice(player.game.books)
    return Memory(vetted(terms, player.game)), player


def _check_fit(run: Player, now: Player, terms: Terms) -> None:
    arms, source = {fold(arm) for arm in terms.places}, run.game.problem
    if bool(source.candidate_features) != bool(terms.problem.candidate_features):
        raise CbwlcError(f"It has {'' if source.candidate_features else 'no '}candidates.")
    if terms.problem.takes_any_arms:
        source = source.with_any_arms()
    if foreign := [arm for arm in source.arms if fold(arm) not in arms]:
        raise CbwlcError(f"It has the arms {quoted(foreign)}, which the bandit lacks.")
    if absent := [arm for arm in terms.arms if fold(arm) not in set(map(fold, source.arms))]:
        raise CbwlcError(f"It knows nothing of the arms {quoted(absent)}.")
    theirs, ours = (parts_of(p.builder.recipe.to_plain())["model"] for p in (run, now))
    if any(theirs.get(key) != ours.get(key) for key in ("name", "_target_", "network", "hidden")):
        raise CbwlcError(f"Its model is {theirs}, and the workers build {ours}.")
    if isinstance(now.encoder, GrowingEncoder) and now.encoder.names and run.encoder:
        # A key that has only ever been None has no place, and is a number with gaps in the log.
        seen = set(map(loose, now.encoder.names))
        optional = {
            c.name for c in getattr(run.encoder, "columns", ()) if getattr(c, "flags_missing", 0)
        }
        if unseen := [n for n in run.encoder.names if loose(n) not in seen and n not in optional]:
            raise CbwlcError(f"It needs {quoted(unseen)}, which no context has had.")


def _put_in_service(teacher: Teacher, make: Callable[[Player, Terms], Player], keeps: bool) -> None:
    """The budget's state passes from the present player to the one that `make` gives."""
    with teacher.learning:
        now = teacher.whole()[0]
        view = teacher.turns.read(teacher.turns.outlook.view)
        with now.lock, now.training:
            now.follow(view)
            previous = saving.frozen(saving.content_of(now, with_recipe=False)) if keeps else None
            player = make(now, view.terms)
            player.follow(view)
            carry_over(player.game, now.game.state_dict(), ("dual.",))
            player.game.budget.ledger.take_extremes(now.game.budget.ledger)
        if keeps and player.specimen is not None:
            service.start_at_fitted_prices(player.game, player.specimen)
        player.game.books.take_use()
        player.game.learner.reprice(player.game.books)
        player.model = new_token()
        state = saving.frozen(saving.content_of(player, with_recipe=False))
        teacher.replace_model(player, state, previous)


def deploy(teacher: Teacher, saved: Checkpoint) -> None:
    def make(now: Player, terms: Terms) -> Player:
        try:
            _check_fit(run := saving.player_from(saved), now, terms)
            problem = replace(terms.problem, horizon=now.game.problem.horizon)
            problem = replace(problem, period_rounds=now.game.problem.period_rounds)
            player = _taught(saved, run, now.builder, terms.changed(problem=problem))
        except CbwlcError as error:
            raise CbwlcError(f"{saved.path} does not fit this bandit. {error}") from error
        if not isinstance(run.encoder, Encoder):
            player.left_out = run.left_out
            return player
        used = set(map(loose, run.encoder.names))
        unused = [n for n in (now.encoder.names if now.encoder else ()) if loose(n) not in used]
        if unused := [name for name in unused if not name.startswith(PREFIX)]:
            warn(f"The run does without {quoted(unused)}, so the bandit now ignores those keys.")
        player.left_out = sorted({*map(loose, unused), *(now.left_out or ())} - used)
        return player

    _put_in_service(teacher, make, keeps=True)


def rollback(teacher: Teacher) -> None:
    if (state := teacher.earlier_model()) is None:
        raise CbwlcError("No model was deployed since the last rollback, so there is none to undo.")
    earlier = saving.thawed(state, may_be_old=False)
    _put_in_service(teacher, lambda now, _: saving.player_from(earlier, now.builder.recipe), False)
