"""What the tests of the pipeline and the diagnostics need beyond public names and the protocols."""

# isort: off
# A run shows only its own draws and fits, so the statistics are tried on made-up ones with known faults.
from lfgibbs_ray.auto.dependence import dependent_axes
from lfgibbs_ray.conditionals.calibration import calibration, close_range
from lfgibbs_ray.diagnostics.accuracy import imprecise
from lfgibbs_ray.diagnostics.chains import far_draws, poor_convergence
from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.diagnostics.fits import FIT_FAULTS, miscalibration
from lfgibbs_ray.diagnostics.on_request import order_effect, rank_calibration

# These are tried on far more cases than whole runs could afford.
from lfgibbs_ray.legacy import fingerprint_of, links_of, phrased_fingerprint_of, route_of
from lfgibbs_ray.routes.whole_data.regions import adaptive_sizes
from lfgibbs_ray.simulation.region import Region, draw_within
from lfgibbs_ray.simulation.scores import band_sizes, scores_of

# Faults are injected here: a misplaced round, a second writer, a kill between writes, and a reworded name.
from lfgibbs_ray.auto.scouting import Sighting
from lfgibbs_ray.pipeline.fingerprint import _WORDS as WORDS_OF_PARTS
from lfgibbs_ray.pipeline.fingerprint import digest
from lfgibbs_ray.routes.adaptive import aiming
from lfgibbs_ray.store.folder import Folder
from lfgibbs_ray.store.lease import lease
from lfgibbs_ray.updates.elements.learner import ElementLearner

__all__ = [
    "FIT_FAULTS", "ElementLearner", "Folder", "Region", "Sighting", "adaptive_sizes", "aiming",
    "band_sizes", "calibration", "close_range", "dependent_axes", "draw_within", "far_draws", "imprecise",
    "lease", "miscalibration", "order_effect", "poor_convergence", "rank_calibration", "route_of",
    "scores_of", "summarise", "WORDS_OF_PARTS", "fingerprint_of", "links_of", "phrased_fingerprint_of",
    "digest",
]  # fmt: skip


def as_on_the_users_own_ray(monkeypatch):
    """A second Ray would take seconds to start, so the embedded one gives up its spare actors."""
    monkeypatch.setattr("lfgibbs_ray.executors.ray.connection.Embedded.spare_actors", None)


def pack_sources_now(function):
    """A run packs a script's folder only when it starts, and a test wants to delete the folder before."""
    from lfgibbs_ray.executors.ray import shipping

    sources = shipping._sources(shipping._import_root(function))
    shipping._sources = lambda root: sources
