"""The only package that knows MPI: launch, process grids, block-cyclic matrices and task groups."""
