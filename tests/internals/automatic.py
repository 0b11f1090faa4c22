"""A plan names the features that were chosen, but not their values or those passed over, which tests need."""

from lfgibbs_ray.auto.expressions import Evaluator, evaluate, per_simulation
from lfgibbs_ray.auto.notation import from_json, readable, to_json
from lfgibbs_ray.auto.series import series_features
from lfgibbs_ray.auto.vectors import find_statistics
from lfgibbs_ray.model.schema import Shapes
from lfgibbs_ray.pipeline.trial import build_schema
from lfgibbs_ray.simulation.simulator import call_simulator
from lfgibbs_ray.studies.hierarchical.exact import posterior_of
from lfgibbs_ray.studies.hierarchical.model import draw_data, hierarchical_model
