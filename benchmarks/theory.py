"""Does each variant behave as proved? Measures how outcome-regret grows, and draws it.

python benchmarks/theory.py [PART ...] [--plots docs/images]
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import hardware, in_parallel, print_table, with_interval
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbwlc_torch import Recipe, Run, envs
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.envs.simulators.base import Simulator, coin
from cbwlc_torch.evaluation import benchmarks
from cbwlc_torch.offline.estimates.estimators import mean_over_seeds
from cbwlc_torch.runs import experiment

MARGIN = 0.4  # of the capped and floored instance; it is checked before use
BOOTSTRAPS = 2000
SWITCHING_BLOCK = 500
CLASS_SIZE = 16
# Two contexts and two arms: the reward, and the use of one resource.
MEANS = torch.tensor([[[0.9, 0.9], [0.3, 0.1]], [[0.6, 0.9], [0.5, 0.1]]])
SETTINGS = {
    "margin": {"mean_at_most": 0.7, "mean_at_least": 0.3},
    "no margin": {"mean_at_most": 0.7, "mean_at_least": 0.7},
    "hard stop": {"mean_at_most": 0.4},
}


class TwoContexts(Simulator):
    """Small enough to reach the theorems' regime, and realisable by `finite_class`."""

    def design(self, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        has_floor = "mean_at_least" in self.limits["use"]
        arms = ("dear", "cheap") if has_floor else ("dear", "cheap", "skip")
        self.state(
            {},
            arms=arms,
            null_arm=None if has_floor else "skip",
            features=1,
            reward=coin("reward"),
            resources=(coin("use"),),
        )
        return torch.tensor([[-1.0], [1.0]]), torch.nn.functional.pad(
            MEANS, (0, 0, 0, len(arms) - 2)
        )


def finite_class(arms: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """The true means among random tables."""
    tables = torch.rand(2, arms, 2, CLASS_SIZE, generator=torch.Generator().manual_seed(0))
    tables[:, :2, :, 0] = MEANS
    return lambda context: tables[(context[:, 0] > 0).long()]


def block_for(horizon: int) -> int:
    """Hedge's textbook rate falls like 1 / sqrt(T), so these blocks keep its steps one size.
    With blocks that grow like T the prices swing ever wider, and regret becomes linear."""
    return math.isqrt(horizon) // 4


def recipe_for(variant: str, setting: str, horizon: int) -> Recipe:
    budget = "hard_stop" if setting == "hard stop" else "paced"
    if variant == "defaults":
        return Recipe(budget=budget)
    return Recipe(
        model={"name": "finite", "functions": finite_class(2 + (setting == "hard stop"))},
        budget=budget,
        preset={"name": "paper", "margin": MARGIN if setting == "margin" else None},
        block=block_for(horizon) if "blocks" in variant else 1,
    )


def proved_bound(setting: str, horizon: int) -> float:
    """The theorem's bound on outcome-regret, with its hidden factor taken as 1."""
    problem = TwoContexts(horizon=horizon, limits={"use": SETTINGS[setting]}).problem
    game = recipe_for("preset=paper", setting, horizon).build(problem, quiet=True)
    return game.setup.theory.promise(setting == "hard stop")


def uniform_regret(setting: str, horizon: int) -> float:
    """The expected outcome-regret of playing every arm alike, with no learning at all."""
    env = TwoContexts(horizon=horizon, limits={"use": SETTINGS[setting]})
    reward, use = env.stretches()[0][1].outcomes.mean((0, 1)).tolist()
    misses = [limit.sign * (use - limit.bound) for limit in env.problem.limits]
    return horizon * max(benchmarks(env).optimum - reward, *misses)


def stationary(variant: str, setting: str, horizon: int, seed: int) -> float:
    env = TwoContexts(horizon=horizon, seed=seed, limits={"use": SETTINGS[setting]})
    summary = Run(env, recipe_for(variant, setting, horizon), seed).play()
    assert setting != "margin" or summary["margin"] > MARGIN - 1e-6
    return summary["outcome_regret"]


def switching(variant: str, switches: int, horizon: int, seed: int) -> float:
    """The number of switches is known, as Theorem `thm:CB-switch` assumes."""
    if variant == "preset=drifting":
        recipe = Recipe(model="linear", preset={"name": "drifting", "switches": switches})
    else:
        preset = {"name": "paper", "switches": switches, "margin": 1}
        recipe = Recipe(
            model={"name": "finite", "levels": 11},
            preset=preset,
            block=SWITCHING_BLOCK,
        )
    return Run(envs.Switching(switches=switches, horizon=horizon, seed=seed), recipe, seed).play()[
        "outcome_regret"
    ]


def violation(eta: float, horizon: int, seed: int) -> float:
    """The right price of this cap is 2.4 per unit of the paper's slack, out of reach of eta = 1."""
    env = envs.Knapsacks(
        rewards=(0.9, 0.1),
        uses={"use": (0.7, 0.5)},
        bound=0.6,
        skip=False,
        horizon=horizon,
        seed=seed,
    )
    recipe = Recipe(model="means", preset="paper", eta=eta, block=block_for(horizon))
    return Run(env, recipe, seed).play()["limits"][0]["relative_violation"]


def exponent(sizes: Sequence[int], values: np.ndarray) -> str:
    """The slope of log mean against log size, with a 95% bootstrap interval over seeds."""
    picks = np.random.default_rng(0).integers(values.shape[1], size=(BOOTSTRAPS, *values.shape))
    means = np.vstack([values.mean(1), np.take_along_axis(values[None], picks, 2).mean(2)])
    slopes = np.polyfit(np.log(sizes), np.log(means.clip(min=1)).T, 1)[0]
    low, high = np.quantile(slopes[1:], [0.025, 0.975])
    return f"{slopes[0]:.2f} ({low:.2f} to {high:.2f})"


def measure(
    function: Callable[..., float], cases: Sequence[tuple[Any, ...]], options: argparse.Namespace
) -> np.ndarray:
    """[cases, seeds]"""
    jobs = [(*case, seed) for case in cases for seed in range(options.seeds)]
    return np.reshape(in_parallel(function, jobs, options.workers), (len(cases), -1))


def draw(axes: Axes, sizes: Sequence[float], values: np.ndarray, label: str) -> None:
    means, reaches = zip(*map(mean_over_seeds, values), strict=True)
    axes.errorbar(sizes, means, reaches, marker="o", markersize=4, capsize=2, label=label)


def horizons(options: argparse.Namespace, figure: Figure) -> None:
    spans = {
        "defaults": (300, 1500, 6000, 30_000),
        "preset=paper": (100, 500, 2000, 10_000),
        "preset=paper in blocks": (10**4, 5 * 10**4, 2 * 10**5, 10**6),
    }
    cases = [
        (variant, setting, horizon)
        for setting in SETTINGS
        for variant in spans
        for horizon in spans[variant]
    ]
    found, rows = iter(measure(stationary, cases, options).reshape(-1, 4, options.seeds)), []
    for axes, setting in zip(figure.subplots(1, 3, sharey=True), SETTINGS, strict=True):
        power = 0.75 if setting == "no margin" else 0.5
        axes.set(xscale="log", yscale="log", title=setting, xlabel="horizon")
        bounds = [proved_bound(setting, 10**n) for n in range(2, 7)]
        axes.plot(np.logspace(2, 6, 5), bounds, ":", color="0.5", label="the theorem's bound")
        uniform = [uniform_regret(setting, 10**n) for n in range(2, 7)]
        axes.plot(np.logspace(2, 6, 5), uniform, "--", color="0.5", label="uniform play")
        for variant, span in spans.items():
            draw(axes, span, values := next(found), variant)
            rows.append(
                [
                    setting,
                    variant,
                    f"{span[0]:,} to {span[-1]:,}",
                    exponent(span, values),
                    power,
                    f"{values[-1].mean():,.0f}",
                    f"{proved_bound(setting, span[-1]):,.0f}",
                    f"{uniform_regret(setting, span[-1]):,.0f}",
                ]
            )
    figure.axes[0].set_ylabel("outcome-regret")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False, fontsize=8)
    print_table(
        [
            "setting",
            "variant",
            "horizons",
            "exponent",
            "proved",
            "last regret",
            "bound",
            "uniform play",
        ],
        rows,
    )


def switches(options: argparse.Namespace, figure: Figure) -> None:
    counts, rows = (1, 4, 16, 64), []
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="switches", ylabel="pacing regret")
    for variant, horizon in (("preset=drifting", 10**5), ("preset=paper in blocks", 10**6)):
        values = measure(switching, [(variant, count, horizon) for count in counts], options)
        draw(axes, counts, values, f"{variant}, T = {horizon:,}")
        rows.append([variant, f"{horizon:,}", exponent(counts, values), 0.5])
    axes.legend(frameon=False, fontsize=8)
    print_table(["variant", "horizon", "exponent in the switches", "proved"], rows)


def eta(options: argparse.Namespace, figure: Figure) -> None:
    values, horizon = (1, 2, 4, 8, 12), 10**6
    found = measure(violation, [(value, horizon) for value in values], options)
    axes = figure.add_subplot(xlabel="eta", ylabel="violation, as a share of the bound")
    axes.axhline(0, color="0.5", linewidth=0.5)
    draw(axes, values, found, f"preset=paper in blocks, T = {horizon:,}")
    axes.legend(frameon=False, fontsize=8)
    print_table(["eta", *map(str, values)], [["violation", *map(with_interval, found)]])


def han_regret(seed: int) -> float:
    return experiment.build_run(compose(["env=han", f"seed={seed}"])).play()["regret"]


def strict_miss(seed: int) -> tuple[float, float]:
    summary = Run(
        envs.Synthetic(horizon=2000, seed=seed),
        Recipe(model={"effort": 200}, budget="strict"),
        seed,
    ).play()
    return max(limit["violation"] for limit in summary["limits"]), summary["mean_reward"] / summary[
        "optimum"
    ]


def flipping_share(seed: int) -> float:
    summary = Run(envs.Switching(seed=seed), Recipe(preset="drifting"), seed).play()
    return summary["mean_reward"] / summary["optimum"]


def checks(options: argparse.Namespace, _: Figure) -> None:
    regrets, shares = (
        measure(function, [()], options)[0] for function in (han_regret, flipping_share)
    )
    misses, earned = np.array(
        in_parallel(strict_miss, [(seed,) for seed in range(100)], options.workers)
    ).T
    print_table(
        ["check", "result"],
        [
            ["Regret on `env=han`", f"{regrets.mean():.0f} (deviation {regrets.std(ddof=1):.0f})"],
            [
                "Share of the pacing benchmark, `env=switching preset=drifting`",
                with_interval(shares),
            ],
            [
                "Seeds of 100 that break nothing under `budget=strict`",
                (misses <= 0).sum(),
            ],
            ["Share of the optimum in those runs", with_interval(earned)],
        ],
    )


def main() -> None:
    parts = {part.__name__: part for part in (horizons, switches, eta, checks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all"
    )
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--plots", type=Path, help="a folder for the pictures")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown part {min(unknown)}")
    print(f"{hardware()}; {options.seeds} seeds\n")
    for name in options.parts or parts:
        figure = Figure(figsize=(10 if name == "horizons" else 4.8, 3.3), layout="constrained")
        parts[name](options, figure)
        if options.plots and figure.axes:
            figure.savefig(options.plots / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
