from lowl_hpc.arrays import Floats, Indices

def mix_blocks(
    out: Floats,
    source: Floats,
    left: Floats,
    row_ell: Indices,
    right: Floats,
    column_ell: Indices,
    tops: Indices,
    accumulate: bool,
    start: int,
    stop: int,
) -> None: ...
def sum_blocks(sums: Floats, first: Floats, second: Floats, row_ell: Indices, start: int, stop: int) -> None: ...
