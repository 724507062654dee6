"""Every tuned number in the choice of a model, each with its reason.

All are relative to the data's own sizes, and effort is counted in multiplications, not by a clock, so a choice repeats.
The sizes of buffers and tasks stand beside the code that uses them.
"""

# ---- Folds and trials

# Each model is fitted on three quarters of the data, which is near enough to all for its error to carry over.
FOLDS = 4
# A fold is scored on so many steps at most, and the training data on twice as many. More only cost time.
TRIAL_STEPS = 5000
# A short horizon is run from so many starts, or from its square of steps in all, so that no one start decides.
STARTS = 16

# ---- Comparing errors

# Past this relative error a run is stopped, and all such runs count alike.
USELESS = 10.0
# No more states or terms are added for the sake of an error under this, unless the data hardly move about their mean.
ACCURATE = 1e-5
# Held-out errors vary about so much by chance. Whatever is more involved must be better by more.
CLEARLY_BETTER = 1.03
# The same model, unrefined or uncentred, meets the same chances. It is as good within a narrower margin.
AS_GOOD = 1.01
# A tenth worse is nearly as good. Inputs that act at once, which feedback can mimic, must gain more than that, and a
# model with true frequencies, the data's variance or less bias from noise may lose as much.
NEARLY = 1.1
# An error that grows by less than this has hardly grown. A remedy, or another kind of model, must gain more.
HARDLY_GROWN = 1.5
# So many times better is another kind of answer: an easy horizon, a remedy worth naming, a variable of another size.
FAR = 10.0
# Among equals the more cautious candidate wins: this much error is forgiven for each decade of penalty.
# A stack's products are nearly dependent, so that a loose fit goes wild just outside the data. They get more.
TILT, STACK_TILT = 0.003, 0.01
# A model that leaves this share of the error of guessing the mean does not predict. The same share of a horizon's
# skill, of a variable's movement or of A's coefficients, when lost, is likewise too much.
POOR = 0.5
# To predict less than this share of the variance is to predict nothing. The same share of leverage is none.
NO_SKILL = 0.05
# A forecast is useful up to this share of the error of guessing the mean: a correlation of 0.6, as for weather.
USEFUL = 0.8

# A one-step error under this share of the fluctuation is slight, and the fit does not warn about its intervals.
SLIGHT = 0.01
# The share of A that the data must determine. A mode with 2% of the variance then keeps its frequency to about 0.2%.
FAITHFUL = 0.999

# ---- Endurance, and the hold

# Endurance runs are twice as long as in training, with the inputs as they were and so many times as slow.
SLOWING = 3
# How many times its held-out error it costs a candidate to blow up in one of them.
PRICE_OF_BLOWING_UP = 30
# So many candidates at most are given those runs before one is picked.
MOST_CHECKED = 32
# The sizes of a hold's region to try, over the smallest that holds the data. The last is as good as none.
HOLD_SIZES = (1.25, 1.5, 2.0, 4.0, 16.0, 256.0, 1e6)
# The least lengths to try for the region's thin axes, over its longest.
HOLD_MARGINS = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0)
# The variance of long runs may be off by this share.
CLIMATE = 0.2
# Near the onset of chaos that variance is steep in the amplification, whose range is therefore halved so often.
AMPLIFYING_ROUNDS = 9
# Runs from the edge of a region must not blow up in so many steps.
EDGE_STEPS = 512

# ---- The search

# Multiplications for a grid of penalties, and for refining: a few seconds each on one core.
GRID_WORK, REFINING_WORK = 2e10, 1e11
# From fine to coarse: the step of the ridge, and the quadratic weights over the balanced one, both in decades.
GRIDS = ((0.5, (-1, 0, 1, 2, 3, 4)), (1, (-1, 0, 1, 2, 3, 4)), (1, (0, 2, 4)), (2, (0, 2, 4)), (1, (2,)), (2, (2,)))
# The ridge is found to this many decades. Finer steps change the error by less than chance does.
FINEST_STEP = 0.125
# The most rows that a search gives a stack of delays, and its products. Their SVDs then take a tenth of a second.
MOST_STACKED, MOST_PRODUCTS = 400, 500
# Up to so many delays share one factorisation. More are for dead times, and cost each fold as many steps.
USUAL_DELAYS = 24
# The past that delays need may take this share of the steps at most.
MOST_HISTORY = 1 / 8
# A stack of so many rows is tried however soon the motion dies, so that one sensor can still show a few modes.
SMALL_STACK = 8
# A stack's products start out held so many times harder than its linear part, which seldom needs a ridge.
PRODUCT_WEIGHT = 1e3
# An Ω this short is quick to search: its noise need not be cut, and remedies can be tried on it.
QUICK_LIFT = 128

# ---- Sweeps

# Polynomials of a higher degree swing between the values, and few sweeps have the runs to show that.
HIGHEST_DEGREE = 4
# A model for each value has so many states at most, and all of them together the second number.
STATES_AT_A_VALUE, STATES_AT_ALL_VALUES = 24, 600
# Each further parameter tries its scales with so many combinations of the earlier ones' at most.
MOST_COMBINED = 9

# ---- Refinement

# "auto" takes on further candidates until it has spent so many multiplications: about a second.
SHORTLIST_WORK = 3e9
# Candidates within so many times the best error are refined too, since noise may have biased them more.
WITHIN_REACH = 2.5
# A stage has so many iterations at most, and ends after so many that do not help.
MOST_ITERATIONS, PATIENCE = 25, 4
# An iteration that takes less than this share off the error has converged.
CONVERGED = 1e-4
# Windows for a stack of delays are so many time constants long. On shorter ones a model would be free to drift.
TIME_CONSTANTS = 5
# A model's run has no noise, so it is interpolated to uneven stamps through many points; fewer if held inputs bend it.
POINTS, POINTS_IF_BENT = 8, 4

# ---- Intervals and error bars

# So many directions of the errors' covariance are kept. The others count with what the basis misses.
ERROR_DIRECTIONS = 64
# Of one fold's errors in one band of steps, so many values are kept, and at least so many whole errors.
KEPT_VALUES, FEWEST_KEPT = 2**12, 32
# The errors' spectrum is averaged over so many neighbouring frequencies, which gives it about 24 degrees of freedom.
SMOOTHED_FREQUENCIES = 13

# ---- The sizes of variables

# Norms along the compression's directions are taken on so many random combinations of them, if there are more.
PROBES = 32
# The rows of a plain array are grouped by their spread, finely enough to show a gap of a decade between groups.
BINS_IN_A_DECADE = 4

# ---- Telling noise

# White noise reaches this far past the edge that theory gives its singular values, in a finite sample.
NOISE_EDGE = 1.25
# Chance seldom reaches so many standard deviations, even in hundreds of tries.
BEYOND_CHANCE = 5
# So many noise directions stay, for what hides just under the noise.
SPARE_DIRECTIONS = 2
# Cutting fewer directions than this gains nothing. A handful of sensors then stay variables of their own, to be scaled.
FEWEST_CUT = 8
# An input may be mere feedback if the state explains all but this share of its changes.
FOLLOWING = 0.2
# Noise on the states makes each one-step error undo the one before. Their correlation is then under this.
UNDOING = -0.15
