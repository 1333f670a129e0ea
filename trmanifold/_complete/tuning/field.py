"""The constants of the local field, its steering and the smoother."""

# When it is tried
TIME_SHARE = 0.6  # of the time that is left
DENSE = 20  # entries per sample at which a field is promising
LITTLE_LEFT = 0.01  # of the mean's error; a field on so good a ring would not repay its time
LARGE_GRID, MUCH_LEFT = 10**6, 0.1  # the same where a field takes far longer than a ring
VERY_DENSE = 2.5  # entries per sample at which it never does
MOST_RARITY = 4  # times MUCH_LEFT; on a cube a tenth seen, a field gained 12% for 7 times the time
CLEAR_OF_LINES = 0.8  # of their error; above it, a folded field was 4% behind an unfolded one

# The trend and the amplitude
AMPLITUDE_POWER = 0.5  # the noise of a count grows with its root
SMOOTH_PARTS = 40  # along an ordered mode, the amplitude is averaged over this part of it
CREDIT = 20  # samples of the usual size that every slice is credited with

# The covariance
FEWEST_WAVES = 64  # on a shorter mode a matrix is as fast, and needs no margin
MOST_VECTORS = 512  # a longer mode's covariance costs too much, and is too poorly known
FIBRES_PER_VECTOR = 25  # with fewer, learned vectors serve an ordered mode worse than cosines
KNOTS_PER_OCTAVE = 1.2  # the logarithm of the spectrum changes linearly between them
PRIOR_COEFFICIENTS = 20  # a band with fewer follows its neighbours rather than its own power
WHITENING = 0.6  # at 0 the few strongest fibres would set the vectors, and at 1 the noise
RANGE = 1e8  # of the spectrum, which float32 can still invert
FIRST_NOISE = 0.02  # the variance of a typical doubtful sample, over that of the field

# Learning. Rounds start with few solver steps, as early spectra are not worth many.
WORK, STEPS = 5e7, (130, 500)  # their steps in all are this work over the entries, within a range
SCATTERED_STEPS = 25  # the low end of that range where the gaps are scattered
FINAL_PART, COLD_STEPS = 0.4, 50  # a later solve takes this part, with a lower end to that range
# It ends after so many rounds without that gain. A large grid's errors fall steadily, and its
# rounds are dear: haste there halves the time for 0.3% in error.
PATIENT, HASTY = (0.003, 3), (0.01, 1)
TYPICAL = 0.99  # misses count up to this quantile, or one cloudburst would choose the round
FEW_BLOCKS = 8  # so many held-out blocks often prefer a worse model
LENIENCE = 0.25  # without any, a likelier round is kept unless it is this much worse

# Each solve
ROUGHLY, FINELY = 0.14, 5e-3  # the relative residual at which it ends, in learning and after
# On a smaller grid it ends later, as one noise-free variable can hide the others' residual.
SMALL_GRID = 20_000
# The share of waves, over that of samples, that the preconditioner takes to be pinned by them.
# The first settles the middle of wide gaps quickly, and the second their rims.
WIDE, NARROW, NARROW_STEPS = 0.02, 0.7, 3
CLUMPING, SCATTERED = 1.4, 0.15  # gaps up to so many times as long as random ones need one stage

# A start from coarser grids. Under clouds it makes 12 steps as good as 52 without.
LEVELS, FEWEST_TO_THIN = 3, 32  # a mode can be halved at least so often, while it is this long
COARSE_STEPS = 10  # on each grid, for each mode that was halved

# Steering
DIRECTIONS, STRETCH, DIRECTION_STEPS = 4, 2.5, 20
RADIUS, SHARPNESS = 2.5, 5  # over which a direction is judged, and how far the best one prevails
MOST_CHANNELS = 4  # a mode this short holds colours, which share their edges

# The smoother, which also gives the field its start
WINDOWS = 27, 9, 3  # entries along each ordered mode
THIN = 0.03  # a window with less than this share of the usual samples follows the wider one
