"""Regression families for `lf.Regression`."""

from lfgibbs_ray.conditionals.boosted import Boosted
from lfgibbs_ray.conditionals.gamma import Gamma
from lfgibbs_ray.conditionals.linear import Linear
from lfgibbs_ray.conditionals.multinomial import Logistic, Multinomial
from lfgibbs_ray.conditionals.multivariate import LinearBayes, MultivariateGaussian
from lfgibbs_ray.conditionals.neural import Neural, NeuralClassifier, NeuralMixture
from lfgibbs_ray.conditionals.quantile import BoostedQuantiles
from lfgibbs_ray.conditionals.sklearn_adapter import Sklearn

__all__ = [
    "Boosted",
    "BoostedQuantiles",
    "Gamma",
    "Linear",
    "LinearBayes",
    "Logistic",
    "Multinomial",
    "MultivariateGaussian",
    "Neural",
    "NeuralClassifier",
    "NeuralMixture",
    "Sklearn",
]
