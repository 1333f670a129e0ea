"""The constants of working in tiles."""

TILE_ENTRIES = 600_000  # with its margins, about 250 MB for each thread
LEAST_REACH = 3  # indices; the field leans on that many even among scattered gaps
WIDEST_MARGIN = 1 / 6  # of a tile's side, beyond which margins would cost more than the tile
BLOCKS, TILES_PER_BLOCK = 3, 12  # learning on a block costs about as much as filling five tiles
AT_ONCE = 8  # tiles in memory, however many cores there are
LOOKS_PER_BLOCK = 3  # of which the one that has most of both samples and gaps is taken
RING_SAMPLES = 10**6  # for `fit.ring`, which does not make the fills
LEARNING_SHARE = 0.4  # of the time; the tiles cannot be hurried
