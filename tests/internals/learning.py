"""The numerical routines behind the fits. A run shows only their sum, so each is held to an exact answer."""

from lfgibbs_ray.auto.pooling import set_loss
from lfgibbs_ray.conditionals.assembly import assemble
from lfgibbs_ray.conditionals.conditional import Conditional, Request
from lfgibbs_ray.conditionals.laws import truncated_normal
from lfgibbs_ray.conditionals.local import LocalLeastSquares
from lfgibbs_ray.conditionals.local_kernel import by_row, eliminate, local_moments
from lfgibbs_ray.conditionals.neural import class_loss, mixture_loss, polished_fit
from lfgibbs_ray.conditionals.neural_kernel import squashed
from lfgibbs_ray.conditionals.rows.density import RowDensity
from lfgibbs_ray.conditionals.rows.fitting import Simulated, fit_density
from lfgibbs_ray.conditionals.rows.head import OPEN, Head, evaluate, scratch
from lfgibbs_ray.conditionals.scaling import least_squares, linear_predictor, robust_scaling, squash
from lfgibbs_ray.conditionals.tree_kernel import flatten_trees, sum_trees
from lfgibbs_ray.conditionals.weights import SHAPES, kernel_weights
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.network import inheriting, new_layers, outputs_at, to_arrays
from lfgibbs_ray.learning.regression import Examples, RegressionObjective
from lfgibbs_ray.learning.training import Schedule, train
from lfgibbs_ray.numerics import compiling
from lfgibbs_ray.numerics.triangles import condition
