"""The constants of the transforms."""

# Statistics
AT_HOME = 200_000  # samples; they fix a mean to 0.2%, and sort in 20 ms
RUN = 16  # neighbouring indices that a subsample keeps together, so that an order still shows
ORDERED = 0.83  # of neighbours' differences to strangers'; stations along a line reach 0.9
ORDERED_ALONE = 0.6  # the same for one variable
ORDER_DOUBT = 2.8  # over the root of its pairs: five standard errors of that ratio
FEWEST_PAIRS = 8
FEW_SAMPLES = 50  # they cannot show an order, so coordinates are trusted
CELLS_PER_INDEX, SPARE_CELLS = 3, 64  # beyond that the grid is coarser than the least step

# Units
MIXED_UNITS = 40.0  # counts at large and small stations are one unit, and differ by less
ENOUGH = 8  # samples for a range; with fewer, the ratio above counts squared
# A variable is scant below so many samples, and this share of the fullest one's. Too few of them
# are held out to notice that it is only noise, which then costs up to 40%.
FEW, SCANT = 150, 1 / 3
MOST_SCANT = 100  # such variables; more make a sparse table, whose columns do share a model
SMALL_TABLE = 10**7  # samples times columns, whose correlations take under a second
RELATED = 0.01  # the chance of a correlation that counts
OFFSETS = 0.3  # of the spread within slices; smaller differences of their means cost nothing
JUMP = 10.0  # a ratio of neighbours' ranges that no gradual change explains
RATINGS = 21  # distinct values, as from 0 to 10 in halves
DWARFING, FEWEST_TO_EVEN, EVENING_POWER = 4.0, 100, 0.7  # times the median slice; its samples

# Kinds
TELLING = 50  # samples; chance does not make so many rise, or take two of several states
RESETS = 0.01  # of a running total's steps; a daily total has more, and is a cycle instead
DRY = 0.2  # the share of exact zeros in an intermittent variable; nights are about half
CHANCE = 1e-6  # of a phase being dry in every cycle; it is small, as wet spells come in runs
DECADES = 2.0  # between the outer percentiles; over fewer, a logarithm gained nothing
PILE = 0.02  # of the samples at an extreme; a continuous variable has one there
LOG_TOP = 0.12  # of the samples near the greatest; a wave over two decades has 0.1, a share more
LOG_GAIN = 0.3  # nats per sample; particulate readings reach 0.2, and 10^(sea temperature / 3) 0.38
KNEE = 0.3  # of a skewed variable's spread; from 0.1 to 1 the likelihood hardly changes
# The gain from which it is bent: by itself, as the mean of a table, and with exact zeros, whose
# steps at dawn are large but foreseeable.
BEND_ALONE, BEND_TOGETHER, BEND_DRY = 0.15, 0.05, 0.25
TURNS = 0.08  # of the steps change their sign in data that has noise
MOST_GAIN = 1.4  # restores the total of bent rain; more would come from a few held-out storms
CLEARLY = 0.7  # a guessed kind gives way to a plain fit with this share of its error
SECOND_OPINION = 10**6  # samples; with more, the guess is surer and a second search too slow
MOST_STATES = 256

# Periods
CALENDAR = {"day": 86400.0, "week": 604800.0, "year": 31556952.0}  # seconds
SHORTEST_PERIOD, FEWEST_CYCLES = 4, 3
HARMONICS = 16  # the highest that may outdo its fundamental, as in a jagged daily profile
FIBRES = 48  # series that stand for all in the search for a period
STRENGTH = 0.03  # the share of the variance within cycles that their mean shape must explain
DOUBT, PEAK_DOUBT = 4.5, 8.0  # standard errors; more for a period that was picked as the best
COMPARED = 48  # cycles, whose pairs give that error
FOLD_SHARE = 0.65  # of the time that is left; the unfolded field takes the rest
REFOLDED = 200_000  # samples; on more, a second period does not repay one more field

# Warnings
WILD, MOST_WILD, FEWEST_FOR_WILD = 10.0, 0.1, 20  # times as far out as others; share; samples
FAR = 30  # times the range of the central 80%; under Huber's loss, values are clipped there
REPEATS = 3  # of an extreme value; two may be chance
