"""A recipe names the parts of a game, and builds it for any problem."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from torch import nn

from cbwlc_torch import budgets, duals, oracles, primals
from cbwlc_torch.core import building
from cbwlc_torch.core.forks import limit_threads_if_forked
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.core.theory import Theory
from cbwlc_torch.errors import CbwlcError, number, one_of, positive, unknown, warn, whole
from cbwlc_torch.game import textbook
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.baselines import BY_ANY_NAME
from cbwlc_torch.game.config_warnings import changed_options, config_warnings
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.schedule import head_start
from cbwlc_torch.oracles.blended import Blended
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.oracles.fundamental import Fundamental
from cbwlc_torch.oracles.multi_output import MultiOutput, OracleFactory

BUILT_IN: dict[str, dict[str, type]] = {
    "model": {
        "mlp": oracles.MLP,
        "linear": oracles.Linear,
        "ogd": oracles.OnlineGradientDescent,
        "finite": oracles.Finite,
        "neural_linear": oracles.NeuralLinear,
        "neural_tangent": oracles.NeuralTangent,
        "means": oracles.Means,
    },
    "primal": {
        "squarecb": primals.SquareCB,
        "fastcb": primals.FastCB,
        "ucb": primals.UCB,
        "thompson": primals.Thompson,
        "softmax": primals.Softmax,
        "greedy": primals.Greedy,
        "exp3p": primals.Exp3P,
        "exp3s": primals.Exp3S,
        "one_point": primals.OnePointGradient,
        "kernel": primals.KernelWeights,
    },
    "dual": {
        "hedge": duals.Hedge,
        "fixed_share": duals.FixedShare,
        "gradient": duals.Gradient,
        "virtual_queue": duals.VirtualQueue,
        "doubling": duals.Doubling,
    },
    "budget": {
        "paced": budgets.Paced,
        "strict": budgets.Strict,
        "hard_stop": budgets.HardStop,
        "even": budgets.Even,
    },
}
# A ceiling on prices, in deviations of the reward. Hedge moves their logs, so a high one is free.
PRACTICAL_ETA = 100.0
MEMORY_FACTOR = 2.0  # of sqrt(T / S), where learning afresh and lagging behind cost alike
SHORTEST_MEMORY = 50
DEFAULT_PARTS = {"model": "mlp", "primal": "squarecb", "dual": None, "budget": "paced"}
UNSET: Any = None  # the preset's part, or else the default

Spec = str | Mapping[str, Any] | Callable[..., Any]


@dataclass(frozen=True)
class Preset:
    """`paper` takes the theorems' constants, and `drifting` forgets. The others are baselines."""

    name: str = "none"
    margin: float | None = None
    error_bound: float | None = None
    delta: float = 0.05
    switches: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        one_of("preset", self.name, ("none", "paper", "drifting", *BY_ANY_NAME))
        positive("preset.delta", self.delta, 0.999)
        for key, low, high in (
            ("margin", 0, 1),
            ("switches", 0, math.inf),
            ("memory", 1, math.inf),
        ):
            if getattr(self, key) is not None:
                number(f"preset.{key}", getattr(self, key), low, high)
        if self.error_bound is not None:
            positive("preset.error_bound", self.error_bound)

    def rounds_to_remember(self, horizon: int) -> float | None:
        if self.memory is None and (self.name == "drifting" or self.switches):
            return max(SHORTEST_MEMORY, MEMORY_FACTOR * math.sqrt(horizon / (self.switches or 1)))
        return self.memory


def _as_mapping(spec: Spec, group: str) -> dict[str, Any]:
    """A spec in its full form: `_target_` and options."""
    if not isinstance(spec, Mapping):
        spec = {"name": spec} if isinstance(spec, str) else {building.TARGET: spec}
    options = dict(spec)
    if building.TARGET not in options:
        known = BUILT_IN[group]
        name = options.pop("name", next(iter(known)))
        if name not in known:
            raise unknown(group, name, known)
        options[building.TARGET] = known[name]
    return options


def _network_factory(spec: Spec) -> Callable[[int, int], nn.Module]:
    """Builds a user's module, telling it the sizes if it asks for them."""
    full = spec if isinstance(spec, Mapping) else {building.TARGET: spec}

    def factory(in_features: int, out_features: int) -> nn.Module:
        prepared = building.prepare(full, "model.network")
        asked = building.keywords(prepared.func) or ()
        sizes = {"in_features": in_features, "out_features": out_features}
        try:
            network = prepared(**{name: size for name, size in sizes.items() if name in asked})
        except TypeError as error:
            raise CbwlcError(
                f"model.network cannot be built: {error}. It is given in_features and "
                "out_features if it has parameters of those names."
            ) from error
        if not isinstance(network, nn.Module):
            raise CbwlcError(f"model.network must be an nn.Module, not {type(network).__name__}.")
        return network

    return factory


def _prepared(options: Mapping[str, Any], key: str, by_paper: bool, **given: Any) -> Any:
    """The part's class with its options bound. It still takes a `Setup`."""
    part = building.prepare(options, key)
    kind = textbook.version_of(part.func) if by_paper else part.func
    return functools.partial(kind, *part.args, **part.keywords | given)


def _oracle_factory(spec: Spec, key: str, by_paper: bool) -> OracleFactory:
    options = _as_mapping(spec, "model")
    if isinstance(options[building.TARGET], nn.Module) or hasattr(
        options[building.TARGET], "get_params"
    ):
        raise CbwlcError(
            f"{key} takes a name, an Oracle's class, or {{'network': MyModule}} with the class of "
            "your network, since each fit builds its own. A scikit-learn regressor cannot learn "
            "online: give an instance of it to Policy.fit."
        )
    target = building.locate(options[building.TARGET], key)
    if isinstance(target, type) and not issubclass(target, oracles.Oracle):
        # A plain module: train it as the default oracle trains its own network.
        ours = set(building.keywords(oracles.MLP) or ()) - set(building.keywords(target) or ())
        network = {name: options.pop(name) for name in list(options) if name not in ours}
        options |= {building.TARGET: oracles.MLP, "network": network}
    given = {}
    if (network_spec := options.get("network")) is not None:
        given["network"], options["network"] = _network_factory(network_spec), None
    for name in ("optimizer", "scheduler", "loss"):
        if isinstance(setting := options.get(name), str):
            options[name] = building.locate(setting, f"{key}.{name}")
        elif isinstance(
            setting, Mapping
        ):  # it is called later, with the weights or the predictions
            is_class = isinstance(
                building.locate(setting.get(building.TARGET), f"{key}.{name}"), type
            )
            options[name] = {**setting, building.PARTIAL: name != "loss" or not is_class}
    if isinstance(options.get("functions"), str):
        given["functions"] = building.locate(options["functions"], f"{key}.functions")
    return _prepared(options, key, by_paper, **given)  # type: ignore[no-any-return]


def _part(spec: Spec, group: str, kind: type, setup: Setup) -> Any:
    part = _prepared(_as_mapping(spec, group), group, setup.theory is not None)(setup)
    if not isinstance(part, kind):
        raise CbwlcError(f"{group} must be a {kind.__name__}, not {type(part).__name__}.")
    return part


@dataclass(frozen=True)
class Recipe:
    """Each part is a name, a class, or a dict of options with `name` or `_target_`.

    `model` predicts the outcomes, or `models` for single ones by name. `primal` draws the arm,
    `dual` moves the prices, and `budget` paces and guards the limits. `preset` is `paper`,
    `drifting`, or a baseline such as `linucb`, which sets the parts that are not given.
    `eta` is the paper's ceiling on prices, and `block` the rounds between updates.
    `regress_on` is `outcomes`, `lagrangian` or `fundamental`. See docs/parts.md.

    >>> from cbwlc_torch import Problem
    >>> recipe = Recipe(model="linear", primal={"name": "squarecb", "gamma": 50})
    >>> recipe.build(Problem(arms=("a", "b"), horizon=100)).primal.gamma
    50.0
    """

    model: Spec = UNSET  # mlp
    primal: Spec = UNSET  # squarecb
    dual: Spec | None = None  # hedge; or fixed_share where the preset expects switches
    budget: Spec = UNSET  # paced
    preset: str | Mapping[str, Any] | None = None
    models: Mapping[str, Spec] = field(default_factory=dict)  # for single outcomes, by name
    eta: float | None = None
    block: int | None = None
    regress_on: str = "outcomes"

    def __post_init__(self) -> None:
        baseline = BY_ANY_NAME.get(self._preset_options().get("name", ""))
        for name, part in (DEFAULT_PARTS | (baseline.parts if baseline else {})).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, part)
        for name, part in baseline.parts.items() if baseline else ():
            own = getattr(self, name)
            if isinstance(own, Mapping) and not own.keys() & {"name", building.TARGET}:
                whole_part = part if isinstance(part, Mapping) else {"name": part}
                object.__setattr__(self, name, {**whole_part, **own})  # options alone tune it

    def _preset_options(self) -> Mapping[str, Any]:
        return self.preset if isinstance(self.preset, Mapping) else {"name": self.preset or "none"}

    def build(
        self, problem: Problem, seed: int = 0, *, whole_run: bool = False, quiet: bool = False
    ) -> Game:
        """A `whole_run` is judged by its total alone, so a long one may hurry its first rounds.

        Unless `quiet`, it warns of its `config_warnings`.
        """
        limit_threads_if_forked()
        building.check_keys(Preset, self._preset_options(), "preset")
        preset = Preset(**self._preset_options())
        by_paper = preset.name == "paper"
        is_textbook = by_paper or (
            preset.name in BY_ANY_NAME and BY_ANY_NAME[preset.name].is_textbook
        )
        if is_textbook:
            problem.reward.known_range(f"preset={preset.name}")
        if problem.group_limits and (is_textbook or problem.space):
            raise CbwlcError(
                f"'{problem.group_limits[0]}' needs named arms, and cannot be kept under "
                f"preset={preset.name if is_textbook else 'paper'}. For that, state a resource "
                "for each group."
            )
        seeds = np.random.SeedSequence(whole("seed", seed, 0)).generate_state(4).tolist()
        memory = preset.rounds_to_remember(problem.horizon)
        setup = Setup(problem, seeds[0], memory=memory, switches=preset.switches)
        if whole_run and preset.name == "none":
            setup = replace(setup, head_start=head_start(problem.horizon))

        primal_class = building.locate(
            _as_mapping(self.primal, "primal")[building.TARGET], "primal"
        )
        uses_oracles = getattr(primal_class, "uses_oracles", True)
        oracle, direct = self._oracles(setup, uses_oracles, by_paper)
        if is_textbook:
            error = None
            if by_paper and uses_oracles and oracle is not None:
                capacity = (direct.inner if direct else oracle).capacity()
                confidence = math.log(2 * (len(problem.limits) + 1) / preset.delta)
                error = preset.error_bound or capacity + confidence
            theory = Theory(problem, error, preset.margin, preset.delta, preset.switches or 0)
            setup = replace(setup, theory=theory)

        budget = _part(self.budget, "budget", budgets.Budget, replace(setup, seed=seeds[1]))
        if self.eta is not None:
            setup = replace(setup, eta=positive("game.eta", self.eta))
        elif by_paper or (is_textbook and isinstance(budget, budgets.HardStop)):
            setup = replace(setup, eta=textbook.eta(theory, budget))
        else:
            setup = replace(setup, eta=PRACTICAL_ETA)
        for_primal = replace(setup, seed=seeds[2], theory=setup.theory if by_paper else None)
        dual = self.dual or ("fixed_share" if memory else "hedge")
        game = Game(
            setup,
            oracle=oracle,
            direct=direct,
            primal=_part(self.primal, "primal", primals.Primal, for_primal),
            dual=_part(dual, "dual", duals.Dual, replace(setup, seed=seeds[3])),
            budget=budget,
            block=int(by_paper) if self.block is None else whole("game.block", self.block),
            payoff=textbook.Payoff if is_textbook else Payoff,
        )
        for message in () if quiet else self.config_warnings(game).values():
            warn(message)
        return game

    def oracle(self, problem: Problem, seed: int) -> oracles.Oracle:
        """A fresh model of the outcomes, whatever the game itself regresses on."""
        regress_on = "outcomes" if self.regress_on == "lagrangian" else self.regress_on
        oracle = replace(self, regress_on=regress_on)._oracles(Setup(problem, seed), True)[0]
        assert oracle is not None
        return oracle

    def config_warnings(self, game: Game) -> dict[str, str]:
        """By topic: the options that have no effect on `game`, and a theorem that says nothing."""
        chosen = changed_options("preset", Preset, self._preset_options())
        for group in BUILT_IN:
            options = _as_mapping(getattr(self, group) or {}, group)
            part = building.locate(options[building.TARGET], group)
            chosen |= changed_options(group, part, options)
            if group == "model" and part not in (oracles.MLP, oracles.Means):
                chosen.add(group)
        given = {"models": self.models, "game.regress_on": self.regress_on != "outcomes"}
        return config_warnings(game, chosen | {key for key, value in given.items() if value})

    def _oracles(
        self, setup: Setup, uses_oracles: bool, by_paper: bool = False
    ) -> tuple[oracles.Oracle | None, DirectLagrangian | None]:
        """Where the primal needs no predicted outcomes, the budget's guard still gets arm means."""
        one_of("game.regress_on", self.regress_on, ("outcomes", "lagrangian", "fundamental"))
        model = _oracle_factory(self.model, "model", by_paper)
        own = {
            str(k): _oracle_factory(spec, f"models.{k}", by_paper)
            for k, spec in self.models.items()
        }
        learned = [outcome.name for outcome in setup.problem.outcomes if outcome.is_learned]
        for name in own.keys() - set(learned):
            raise unknown("learned outcome", name, learned, "models")
        if setup.problem.space is not None:
            return None, None
        if setup.problem.candidate_features and self.regress_on != "outcomes":
            raise CbwlcError(
                "Candidates need game.regress_on=outcomes. For a long table without them, list in "
                "env.context only the columns that are the same within an id."
            )
        if not uses_oracles and setup.problem.takes_any_arms:
            raise CbwlcError("Candidates need a primal that uses a model, such as squarecb.")
        if not uses_oracles:
            return MultiOutput(setup, oracles.Means), None
        if setup.problem.candidate_features:
            return Blended.where_it_serves(setup, lambda pair: MultiOutput(pair, model, own)), None
        if self.regress_on == "lagrangian":
            return MultiOutput(setup, oracles.Means), DirectLagrangian(
                setup, model, centred=not by_paper
            )
        if self.regress_on == "fundamental":
            return Fundamental(setup, model), None
        return MultiOutput(setup, model, own), None

    def to_plain(self) -> dict[str, Any]:
        """As a checkpoint holds it, with every class under a `_target_` key."""
        plain = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        for group in BUILT_IN:
            if callable(plain[group]):
                plain[group] = {building.TARGET: plain[group]}
        plain["models"] = {
            name: {building.TARGET: spec} if callable(spec) else spec
            for name, spec in self.models.items()
        }
        return dict(building.to_plain(plain))
