"""These are the limits beyond which a run is doubted, each with its reason.

A misfit must be both large enough to matter and too large for chance. These limits say what matters, and
`FALSE_ALARMS` says what chance explains. docs/trust.md describes the checks to users.
"""

# A run makes many tests, so all those of one kind together may raise a false alarm only this often.
FALSE_ALARMS = 1e-3

# --- The simulator's noise, and the simulations that a user brings

# Shared or repeated noise refuses the run, so chance must practically never pass for it. A slow simulator is
# called further only while its p-value is under the second number.
NOISE_FALSE_ALARMS, SUSPECT_NOISE = 1e-8, 0.01
# Every element of every parameter is tested against its prior, so each test gets only this level.
SUPPLIED_FALSE_ALARMS = 1e-6

# --- The chains

# Above this R-hat, the chains differ by about a third of a posterior sd.
MOST_R_HAT = 1.05
# Slow chains in one mode hardly ever differ by this many times more than each one's halves do, in variance.
LEAST_SEPARATION = 100.0
# With fewer effective draws, a mean's Monte Carlo error passes 0.07 sds.
LEAST_ESS = 200
# Where a 5 % tail has a smaller ESS, the chains have paid it fewer than five separate visits.
LEAST_TAIL_ESS = 100
# An ESS that is over this many times too small is little more than the number of chains, and predicts
# nothing.
MOST_MORE_DRAWS = 20
# R-hat and ESS split each chain in two, and a half needs four draws for its autocorrelations.
FEWEST_FOR_R_HAT = 8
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
# A fit on n rows errs for all members alike about as much as one with this many coefficients: by √(5 / n).
SHARED_TERMS = 5

# --- A fit, on held-out simulations

# A conditional that is off centre by this many sds uses up most of `MOST_ERROR` by itself.
MOST_BIAS = 0.15
# A data set's few nearest simulations are searched for their worst bias, so it must be twice as large there.
MOST_CLOSE_BIAS = 0.3
# `MOST_BIAS` gives a Gaussian this Kolmogorov distance, so other faults of shape are held to the same size.
MOST_DISTANCE = 0.06
# If errors are this many times as wide as a fit claims, its 90 % intervals cover 85 %.
MOST_SPREAD = 1.15
# Features that still explain this share of the variance move a mean by `MOST_ERROR`.
MOST_EXPLAINED = 0.04
# The share that they explain by chance is only roughly χ², so its quantile is raised by this factor.
EXPLAINED_LEEWAY = 1.2
# A plate's members are drawn at once, which ignores any correlation between their errors.
MOST_COUPLING = 0.1
# The correlation must also be this many standard errors, which chance gives under once in 100,000 fits.
COUPLING_Z = 4.5
# A fit errs by the root of its columns over its rows, which is about `MOST_ERROR` at the second limit.
LEAST_ROWS, LEAST_ROWS_PER_COLUMN = 200, 20
# Leaving out more rows than this share, for features that are not finite, may bias a fit.
MOST_UNUSABLE = 0.01
# The score test looks in every direction, so it discounts so many standard errors of a spread, and so many
# sampling variances of a squared bias.
SCORE_LEEWAY = 3.0
# The variance of a gradient cannot be judged on fewer simulations.
FEWEST_SCORED = 60

# --- The data among the simulations

# Any observation is a little past the simulations' extremes now and then, so it may be this many spreads out.
RANGE_MARGIN = 0.1
# Data from the model are seldom lonelier than the loneliest simulations, so they may be this many times as
# far from their neighbours. Distances go to the neighbour of the second rank, which one stray cannot shorten.
MOST_ISOLATION, ISOLATION_NEIGHBOUR = 1.5, 3
# Among fewer simulations every point is lonely, so isolation is not judged.
FEWEST_FOR_ISOLATION = 300

# --- The posterior among the simulations

# A fit says nothing outside its simulations, so only this share of the updates may go there.
MOST_OUTSIDE = 0.05
# If a larger share of the draws lies at the edge of the last region, more may lie beyond it.
MOST_AT_EDGE = 0.02
# A draw is at the edge within this many posterior sds of it, since a fit thins out before its simulations do.
EDGE_SDS = 0.5
# Under its prior, a scalar lies this many sds out less than once in 100,000 data sets.
FURTHEST_MEAN = 4.5
# With fewer simulations near the posterior, features cannot be chosen for it.
FEWEST_NEAR = 10
# A simulation counts as near within this many posterior sds, which hold nearly all of the posterior.
NEAR_SDS = 3
# Fewer draws of a data set than this do not show where its posterior lies.
FEWEST_TO_PLACE = 20
# A regression takes up to the first number of observed values whole, and is offered up to the second one by
# one. Beyond that it sees only generated features, which may drop information.
MOST_TAKEN_WHOLE, MOST_OFFERED = 16, 64
# If this share of the simulations fails beyond no learned border, draws may fall among them unnoticed.
MOST_UNEXPLAINED = 0.03
# If this share of the draws is made again for crossing such a border, the posterior lies against it.
MOST_FAILING = 0.2

# --- Observed rows and values

# Wilks's χ² is too small for effects of single rows. For coin tosses the deviance is 1.39 times as large.
MOST_DEVIANCE_RATIO = 1.5
# These are densities in units of the output's spread. A row below the first is doubted only if the two fits
# differ on it by the third, in log density. A row below the second is always doubted.
RARE_DENSITY, NEVER_DENSITY, MOST_DISAGREEMENT = 3e-5, 2e-7, 1.0
# Long real tables nearly always have some faint pattern, so log roughness must differ by at least this.
LEAST_PATTERN_MARGIN = 0.5
# A pattern is compared with this many of the nearest simulations. Their range says little if fewer than the
# second number have a roughness.
PATTERN_SIMULATIONS, FEWEST_PATTERN_SIMULATIONS = 200, 50
# The roughness of fewer values than this is mostly noise.
SHORTEST_PATTERN = 8
# A value just beyond every replicate is common, so it surprises only if it is this many sds further out.
SURPRISE_SDS = 0.5

# --- A row's parents among the simulated ones

# Over all draws, this share of the rows may lie far from the simulations, since so few hardly matter.
MOST_UNCOVERED = 0.01
# A density still holds just beyond the range of a simulated parent, by this share of that range.
MOST_EXCESS = 0.02
# A parent with this many levels is a scale. A value between two of so many evenly used levels lies within the
# second number of sds of one of them, which is near enough.
LEVELS_OF_A_SCALE, COVERED_SDS = 9, 0.2
# Where simulations are sparse, as in a tail or with many parents, a row need only be about as near to them as
# they are to each other. Their spacing is the distance to this neighbour, and a row may be so many away.
SPACING_NEIGHBOUR, MOST_SPACINGS = 5, 2.0

# --- Hamiltonian paths

# Steps vary in length, so about one path in a thousand diverges even where the draws are right. A warning
# takes ten times that share, and so many paths that chance cannot explain them.
MOST_DIVERGED, FEWEST_DIVERGED = 0.01, 5

# --- A process's particle filters

# Up to this variance, the log of a filter's estimate is nearly Gaussian, and its path nearly a posterior
# draw.
MOST_FILTER_VARIANCE = 2.0
# The fewest pairs of filters overstate that variance by this much about once in 100 series. So only a larger
# one brings a warning.
COLLAPSED_FILTER_VARIANCE = 4.0
# A series' gap is regressed on its parameters, and so many more draws than those show that line's noise.
SPARE_FILTER_DRAWS = 4
# One scalar's squared gap lies this many sds above its mean by chance in about one run of 1,000.
FILTER_GAP_Z = 7.0
# With fewer paths to go on from, the ends of a forecast's 90 % interval rest on two draws each.
FEWEST_PATHS = 50
