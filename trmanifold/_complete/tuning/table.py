"""The constants of the Gaussian mixture over a table's columns."""

MOST_COLUMNS = 200  # a row costs the cube of its gaps; wider tables are left to the ring
LEARNED_ENTRIES = 200_000  # more hardly change a covariance
RIDGES = 0.1, 0.02, 4e-3, 1e-4, 1e-6  # the error is flat over about each of these steps
CLUSTERS, ROWS_PER_CLUSTER = 6, 15  # 3 were up to 3% worse on scikit-learn's tables
RESTARTS, SMALL_TABLE = 4, 10**7  # averaging gains 1 to 4%; entries × columns that can afford it
POOLING = 1.0  # rows per column with which all clusters' covariance counts in each
ROUNDS = 6  # of EM for each setting, which starts from the last
