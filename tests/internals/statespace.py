"""The internals of the state space tool that its tests need."""

from lfgibbs_ray.diagnostics.convergence import summarise
from lfgibbs_ray.statespace import dynamics, gandk
from lfgibbs_ray.statespace.adequacy import misfit_warnings
from lfgibbs_ray.statespace.block_sweep import State, block_sweep
from lfgibbs_ray.statespace.days import read_days
from lfgibbs_ray.statespace.dynamics import G, loadings, season_days
from lfgibbs_ray.statespace.filtering import draw_states, log_evidence
from lfgibbs_ray.statespace.joint_states import Observations
from lfgibbs_ray.statespace.single_site import sweep_states
from lfgibbs_ray.statespace.synthetic import synthetic_data

# Each of these is checked against an exact answer, which a whole fit does not have.
__all__ = ["G", "Observations", "State", "block_sweep", "draw_states", "dynamics", "gandk", "loadings"]
__all__ += ["log_evidence", "summarise", "sweep_states"]
# `lf.state_space` shows what these return only after a whole fit.
__all__ += ["misfit_warnings", "read_days", "season_days"]
# The command fits its synthetic data at once, but the tests must alter them first.
__all__ += ["synthetic_data"]
