"""The constants of the expected error, the intervals and the draws."""

FOLDS = 4
RIDGE, BLOCK_RIDGE = 30.0, 2.0  # samples' and blocks' worth of evidence that a clue says nothing
WINDOWS = (3, 9)  # entries, along each ordered mode
FLOOR = 0.03  # of a size's mean, added so that zeros have a logarithm
MARGIN = 0.5  # how far a clue may go beyond the held-out ones, for the middle of the widest gaps
PROBES = 50_000  # entries that stand for all; their means are right to about 1%
QUIET = 0.2  # of a variable's usual steps; held-out samples that move less have not tested a fit
QUIET_IF_SPIKY = 0.4  # more where a few large steps are all that happens, as in rain
DOUBTFUL = 3.0  # blocks at which the widths are doubled; that falls off with their square
FLATTERY = 0.4  # over the root of the blocks, which chose the model and mostly miss the rare errors
MOST_OPTIMISM = 1.6  # of a ring's misfit to its own slices; at 2, new ones were covered 81%
FEW_SLICES = 32  # up to which each slice of a mode has enough held-out samples for its own effect
OWN = 5.0  # the size of a variable's own clue, which frees it of the ridge: they differ tenfold
FEW_BLOCKS = 10  # with fewer, the claimed error is often off by a third

# Draws
PATTERNS, PAIRS = 150, 1500  # of correlation that are tried, and pairs of errors for each
LENGTHS = tuple(3**k for k in range(1, 13))  # mixtures give those in between
OPEN_END = 5  # times as long is a gap between samples in which a walk's errors are as alike
ENOUGH_BLOCKS, MOST_STRETCH = 30, 3.5  # fewer miss the errors that reach far, so patterns stretch
MOST_SMOOTH = 3  # modes in one pattern, as each doubles its cost
LEAST_PART = 0.01  # of the variance; a smaller correlation is mostly chance
OVER_RECORD, OVER_FILL = 1.5, 10.0  # times the greatest sample and the fill; gaps seldom hide more
UNREACHED = 80.0  # the logarithm of a distance at which even an exact fit knows nothing
