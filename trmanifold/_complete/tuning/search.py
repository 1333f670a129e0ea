"""The search's constants. A level is λ / N^(2 - 2/d), for data of norm N."""

# The opening
FIRST_RANK = 3  # the least at which a ring differs much from a train
FIRST_LEVEL = 0.2  # a ring that fits all of the data collapses to zero above this
OPENING_FACTOR = 1.25  # just below the collapse the penalty smooths out most local minima
NO_SIGNAL = 0.9  # a validation error above which a ring has fitted noise
OPENINGS, OPENING_SAMPLES = 10, 200_000  # the most fresh starts, and their samples in all
FORGETTING = 10.0  # times its training error: the noise that is added to a caller's ring
RACE_WORK = 2.0  # a race may take this much work, or as much as the search before it

# The path of λ
PATH_FACTOR = 3.0  # the validation error is flat over about this range
LOWEST_LEVEL = 1e-10  # the next is 0, at which exact data is fitted to rounding
PATIENCE = 6  # levels in a row without a gain; one that overfits counts as three
POLISHING_SWEEPS = 2

# The moves
GROWTH_FACTOR = 1.4  # a bond of 30 is reached in seven moves
GOOD_GROWTH = 0.03  # a bond that gains this much grows again at once, ahead of the others
WIDEST_SLICE = 400  # entries; factorising the metric costs the cube of this
PARAMETERS_PER_SAMPLE = 5  # penalties tame more parameters than samples, but not many more
SMOOTHING_FACTOR = 4.0  # like PATH_FACTOR
FIRST_SMOOTHING = 2.0  # times λ; more overshoots on images
ORDERED = 0.1  # neighbouring slices that correlate less have nothing to tell each other
PRICE_OF_SIZE = 0.01  # doubling the parameters has to lower the error by 0.7%

# Each fit
WINDOW, HEADWAY = 5, 4e-3  # it ends when so many steps gain less than this share of the misfit
FLOAT32_ERROR = 0.01  # below this, steps in float32 gain less than they lose to rounding
HUBER_THRESHOLD = 1.345  # standard deviations: 95% as efficient as least squares on normal noise
OUTLYING = 3.0  # standard deviations; under Huber's loss a larger miss counts as this much
EFFECTIVE = 0.4  # weights are capped until the samples are worth this share of their number
TAPER = 8.0  # thresholds; noise never gets this far, so beyond it a sample's pull may fade

# Optional moves end after the work of so many steps at the first rank, plus some for each sample up
# to a limit, in the units of `step_work`. The last few percent would cost several times as much.
WORK_STEPS, WORK_PER_SAMPLE, WORK = 2500, 6e-4, 5.0
EFFORT_BEHIND, EFFORT_AHEAD = 0.3, 1.5  # times that, beside a local field
GOOD_PACE = 0.93  # of the error at half the work, or of the field's; above both, more would not pay
WORK_BEHIND = 3.0  # the most behind a field, as long modes make each step dear
# From this share of that on, it ends if it is so far behind the field, and leaves this much of the
# spread. With less left, a ring that has stalled may yet halve its error.
FIRST_LOOK, HOPELESS, ROUGH = 0.4, 1.1, 0.15
# Below this share of the data's spread, the error goes on falling with work if samples are plenty.
PRECISE, PLENTY, EFFORT_PRECISE = 0.01, 2000, 3.0

# Among the learners
OFFSET = 0.2  # the mean's relative error below which a ring of ordered data is fitted on top of it
CLEAR_WIN = 0.7  # of the additive model's error; a ring above this is tried on top of that too
TIME_SHARE = 0.7  # of the time that is left, if a field may still follow
