"""Vowpal Wabbit as a peer: its regressors inside our loop, and its own bandit for speed."""

import random
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor
from vowpalwabbit import Workspace

from cbwlc_torch import Setup
from cbwlc_torch.envs import Env
from cbwlc_torch.oracles import Oracle


class VowpalOracle(Oracle):
    """For each outcome, VW's default online regressor with its own weights for each arm.

    VW does the learning. Its weights are read back, so that a block is predicted in one product.
    """

    def __init__(self, setup: Setup, *, learning_rate: float = 0.5) -> None:
        super().__init__(setup)
        self.size = self.features + 1
        bits = max(10, (self.arms * self.size).bit_length())
        options = f"--quiet --noconstant -b {bits} -l {learning_rate}"
        self.workspaces = [Workspace(options) for _ in self.targets]
        self.scale = torch.tensor([target.magnitude or 1.0 for target in self.targets])
        self.weights = torch.zeros(self.arms, len(self.targets), self.size)
        self.range = torch.tensor([target.known_range("VW") for target in self.targets]).T

    def example(self, context: list[float], arm: int) -> str:
        values = enumerate([1.0, *context], arm * self.size)
        return "| " + " ".join(f"{index}:{value:.5g}" for index, value in values if value)

    def predict(self, context: Tensor) -> Tensor:
        design = torch.nn.functional.pad(context, (1, 0), value=1.0)
        return (torch.einsum("nf,kmf->nkm", design, self.weights) * self.scale).clamp(*self.range)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        for row, played, labels in zip(
            context.tolist(), arm.tolist(), (outcomes / self.scale).tolist(), strict=True
        ):
            example = self.example(row, played)
            for workspace, label in zip(self.workspaces, labels, strict=True):
                workspace.learn(f"{label} {example}")
        for played in arm.unique().tolist():
            indices = range(played * self.size, (played + 1) * self.size)
            read = [
                [workspace.get_weight(index) for index in indices] for workspace in self.workspaces
            ]
            self.weights[played] = torch.tensor(read)


def native_rounds_per_second(contexts: Tensor, rewards: Tensor) -> float:
    """`vw --cb_explore_adf --squarecb -q sa` on a text file of these contexts, all in C++."""
    arms = rewards.shape[1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.dat"
        with path.open("w") as file:
            for index, (context, reward) in enumerate(
                zip(contexts.tolist(), rewards.tolist(), strict=True)
            ):
                file.write(
                    "shared |s " + " ".join(f"x{j}:{x:.4f}" for j, x in enumerate(context)) + "\n"
                )
                for arm in range(arms):
                    label = f"0:{-reward[arm]:.3f}:{1 / arms:.4f} " if arm == index % arms else ""
                    file.write(f"{label}|a a{arm}\n")
                file.write("\n")
        start = time.perf_counter()
        workspace = Workspace(
            arg_list=["--cb_explore_adf", "--squarecb", "-q", "sa", "--quiet", "-d", str(path)]
        )
        seen = workspace.get_weighted_examples()
        workspace.finish()
        seconds = time.perf_counter() - start
    if seen < len(contexts):
        raise RuntimeError(f"VW read {seen:.0f} of {len(contexts)} examples")
    return len(contexts) / seconds


def adf_reward(env: Env, options: str, seed: int) -> tuple[float, float]:
    """`vw --cb_explore_adf -q sa` on an env with candidates, through VW's Python interface.

    Returns its mean expected reward, and its rounds a second without the making of its text.
    """
    workspace = Workspace(f"--cb_explore_adf -q sa --quiet {options}")
    rng, earned, seconds = random.Random(seed), 0.0, 0.0

    def words(values: list[float]) -> str:
        return " ".join(f"f{place}:{value:.4f}" for place, value in enumerate(values))

    while env.position < env.length:
        rounds = env.draw(1)
        lines = [f"shared |s one {words(rounds.context[0].tolist())}"]
        lines += [f"|a {words(features)}" for features in rounds.arm_features[0].tolist()]
        start = time.perf_counter()
        chances = workspace.predict(lines)
        seconds += time.perf_counter() - start
        (arm,) = rng.choices(range(len(chances)), chances)
        feedback = env.play(rounds, torch.tensor([arm]))
        lines[1 + arm] = f"0:{-feedback.outcomes[0, 0].item()}:{chances[arm]} {lines[1 + arm]}"
        start = time.perf_counter()
        workspace.learn(lines)
        seconds += time.perf_counter() - start
        earned += feedback.every_arm[0, arm, 0].item()
    workspace.finish()
    return earned / env.length, env.length / seconds
