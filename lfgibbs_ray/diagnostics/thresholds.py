"""Every limit beyond which a run is doubted, each with its reason.

A misfit must be both large enough to matter and too large for chance. These limits say what matters, and
`FALSE_ALARMS` says what chance explains. docs/trust.md describes the checks to users.
"""

# A run makes many tests, so all those of one kind together may raise a false alarm only this often.
FALSE_ALARMS = 1e-3

# --- The chains

# Above this R-hat, the chains differ by about a third of a posterior sd.
MOST_R_HAT = 1.05
# With fewer effective draws, a mean's Monte Carlo error passes 0.07 sds.
LEAST_ESS = 200
# A sweep's order matters if it moves a mean by this many standard errors, and by this many sds.
ORDER_Z, ORDER_GAP = 5.0, 0.1
# A chain that accepts a smaller share of its proposals hardly moves.
LEAST_ACCEPTANCE = 0.01
# An sd that is this many times that of the draws clipped to their 95 % interval rests on a few of them.
LONGEST_TAIL = 1.3

# --- The error of the means, in posterior sds

# An error of this size shifts a 90 % interval visibly. Advice aims at half of it, to leave room for noise.
MOST_ERROR, WANTED_ERROR = 0.2, 0.1
# With fewer simulations, the estimate of the error is mostly noise.
FEWEST_TO_JUDGE = 500
# What a large plate adds to the error is only a rough estimate, so it gets a looser limit.
MOST_MAGNIFIED = 0.3

# --- A fit, on held-out simulations

# A conditional that is off centre by this many sds uses up most of `MOST_ERROR` by itself.
MOST_BIAS = 0.15
# That bias gives a Gaussian this Kolmogorov distance, so other faults of shape are held to the same size.
MOST_DISTANCE = 0.06
# If errors are this many times as wide as a fit claims, its 90 % intervals cover 85 %.
MOST_SPREAD = 1.15
# Features that still explain this share of the variance move a mean by `MOST_ERROR`.
MOST_EXPLAINED = 0.04
# A plate's members are drawn at once, which ignores any correlation between their errors.
MOST_COUPLING = 0.1
# A fit errs by the root of its columns over its rows, which is about `MOST_ERROR` at the second limit.
LEAST_ROWS, LEAST_ROWS_PER_COLUMN = 200, 20
# Leaving out more rows than this share, for features that are not finite, may bias a fit.
MOST_UNUSABLE = 0.01

# --- The posterior among the simulations

# A fit says nothing outside its simulations, so only this share of the updates may go there.
MOST_OUTSIDE = 0.05
# If a larger share of the draws lies at the edge of the last region, more may lie beyond it.
MOST_AT_EDGE = 0.02
# Under its prior, a scalar lies this many sds out less than once in 100,000 data sets.
FURTHEST_MEAN = 4.5
# With fewer simulations near the posterior, features cannot be chosen for it.
FEWEST_NEAR = 10
# A regression takes up to the first number of observed values whole, and is offered up to the second one by
# one. Beyond that it sees only generated features, which may drop information.
MOST_TAKEN_WHOLE, MOST_OFFERED = 16, 64
# If this share of the simulations fails beyond no learned border, draws may fall among them unnoticed.
MOST_UNEXPLAINED = 0.03
# If this share of the draws is made again for crossing such a border, the posterior lies against it.
MOST_FAILING = 0.2

# --- Observed rows and values

# These are densities in units of the output's spread. A row below the first is doubted only if the two fits
# differ on it by the third, in log density. A row below the second is always doubted.
RARE_DENSITY, NEVER_DENSITY, MOST_DISAGREEMENT = 3e-5, 2e-7, 1.0
# Long real tables nearly always have some faint pattern, so log roughness must differ by at least this.
LEAST_PATTERN_MARGIN = 0.5
