"""The internals of the paper's studies that tests need. The studies are public only as whole commands."""

from lfgibbs_ray.studies.hierarchical import replicates, samplers
from lfgibbs_ray.studies.hierarchical.exact import exact_posterior
from lfgibbs_ray.studies.mixture.model import SD, TRUE_WEIGHTS, mixture_model, true_probability
from lfgibbs_ray.studies.mixture.study import FEATURES, LOGISTIC

# These are the exact answers that the studies are scored against.
__all__ = ["SD", "TRUE_WEIGHTS", "exact_posterior", "true_probability"]
# These are the studies' models and settings, which the tests and the benchmarks must share.
__all__ += ["FEATURES", "LOGISTIC", "mixture_model", "replicates", "samplers"]
