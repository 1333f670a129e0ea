OPENMP: bool
WIDEST_VECTOR: int

def max_threads() -> int: ...
