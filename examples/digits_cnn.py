"""A small CNN names handwritten digits, told only whether each guess was right.

At most 30% of its guesses may be 7, 8 or 9. The images come with scikit-learn; they are from the
UCI set of E. Alpaydin and C. Kaynak.
"""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

from cbwlc_torch import Recipe, Run
from cbwlc_torch.envs import LabelsEnv
from cbwlc_torch.training import BanditModule


class SmallCNN(nn.Sequential):
    def __init__(self, out_features: int) -> None:
        super().__init__(
            nn.Conv2d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Linear(16 * 4 * 4, 64),
            nn.ReLU(),
            nn.Linear(64, out_features),
        )


def accuracy(recipe: Recipe) -> float:
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 0.6
    env = LabelsEnv(
        path=TensorDataset(images, torch.tensor(digits.target)),
        resources={"high": {7: 1, 8: 1, 9: 1}},
        limits={"high": {"mean_at_most": 0.3}},
    )
    module = BanditModule(Run(env, recipe))
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    lightning.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    return module.run.summary()["mean_reward"]


def main() -> dict[str, float]:
    models = {"CNN": {"network": SmallCNN}, "linear": "linear"}
    return {name: accuracy(Recipe(model=model)) for name, model in models.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(main())
