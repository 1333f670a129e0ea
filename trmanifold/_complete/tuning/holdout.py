"""The constants that describe gaps, and that hold out samples like them."""

# The gaps
CLUSTERED = 0.1  # the correlation of neighbouring gaps, beyond that of distant ones
SOLID = 0.5  # a correlation that uneven sampling alone does not reach
FEW = 0.05  # of the gaps
ADJACENT = 0.7  # the mean logarithm of a distance that scattered gaps reach too
BOXES = (1.4, 3.5)  # times a gap's reach: one for its own depth, and one for its neighbours

# The split
RANDOM_SHARE, SHAPED_SHARE, MOST_HELD_OUT = 0.1, 0.12, 100_000
ENOUGH_BLOCKS, LARGEST_SHARE = 30, 0.25  # where the usual share would hold fewer, it grows to this
WIDE_COVER = 0.4  # of the samples, under copies of large gaps; blocks picked from it seldom touch
BLOCK_FACTORS = (1, 2, 4, 8, 16)  # times the extent of a gap
PART_FACTORS: tuple[float, ...] = (0.125, 0.25, 0.5)  # tried first for those large gaps
COSTLY = 10**6  # entries from which optional work on the whole grid yields to the clock
TIME_SHARE, PLENTY = 0.05, 1000  # on such grids: of the time that is left, and of blocks
VARIABLE_WEIGHTS = 0.1, 5.0  # a complete variable still counts, as new data may lack it
MOST_DOUBLINGS = 12  # of a single gap, to cover enough samples
FEWEST_BLOCKS = 5  # held out; fewer would say more about themselves than about the gaps
NEAR_ENOUGH = 0.05  # in the logarithm of a distance
LEAST_EFFECTIVE = 0.2  # of the samples; more uneven weights would let a handful decide
STIFFNESS = 0.1  # of the weights, which trades their bias against their variance
