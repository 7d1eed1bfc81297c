from lowl_hpc.arrays import Floats, Indices

def has_avx2() -> bool: ...
def fill_tiles(
    out: Floats,
    row_frames: Floats,
    rows: Indices,
    column_frames: Floats,
    columns: Indices,
    first_rows: Indices,
    tables: Floats,
    start: int,
    stop: int,
) -> None: ...
