from lowl_hpc.arrays import Floats, Indices

def copy_block(
    target: Floats,
    target_rows: Indices,
    target_columns: Indices,
    source: Floats,
    source_rows: Indices,
    source_columns: Indices,
    heights: Indices | None = None,
) -> None: ...
