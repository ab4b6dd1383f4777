"""Online regression oracles."""

from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.finite import Finite
from cbwlc_torch.oracles.linear import Linear
from cbwlc_torch.oracles.means import Means
from cbwlc_torch.oracles.mlp import MLP
from cbwlc_torch.oracles.neural_linear import NeuralLinear
from cbwlc_torch.oracles.neural_tangent import NeuralTangent
from cbwlc_torch.oracles.ogd import OnlineGradientDescent

__all__ = [
    "MLP",
    "Finite",
    "Linear",
    "Means",
    "NeuralLinear",
    "NeuralTangent",
    "OnlineGradientDescent",
    "Oracle",
]
