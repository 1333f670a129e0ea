"""The constants of the pipeline itself."""

# Of the time that is left. A refit starts warm, so it needs far less than the search.
SEARCH_SHARE, REFIT_SHARE = 0.72, 0.85

BYTES_PER_ENTRY = 400  # a field, its steering and the intervals' clues peaked at 380 under clouds
TILED_BYTES_PER_ENTRY = 40  # the values, the fills and their widths, with a copy of each
SPARSE = 300  # entries per sample, from which neighbours say too little to repay holding the grid
LARGEST_GRID = 3 * 10**7  # entries; a field on more would take minutes and gigabytes in one piece

FEW_HELD_OUT = 30  # an RMS error from fewer samples is uncertain by over an eighth
MEASURE_SHARE = 0.2  # of the time that the search leaves; the same clues are needed again later

# A ring's new slices
SLICE_ACCURACY, SLICE_STEPS = 1e-3, 50  # of the solve; without smoothness, one step is exact
NEWTON_STEPS, HALVINGS = 15, 12  # under a loss that is not squared, whose full step may overshoot
