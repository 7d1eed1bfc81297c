"""Copies between scattered rows and columns of column-major matrices."""

from libc.stdint cimport int64_t

cdef enum:
    TILE = 32


def copy_block(
    double[:, :] target, const int64_t[::1] target_rows, const int64_t[::1] target_columns,
    const double[:, :] source, const int64_t[::1] source_rows, const int64_t[::1] source_columns,
    const int64_t[::1] heights=None,
):
    """target[target_rows, target_columns] = source[source_rows, source_columns], as outer indexing.

    With `heights`, column j copies only its first heights[j] rows.
    """
    cdef Py_ssize_t rows = target_rows.shape[0], columns = target_columns.shape[0]
    cdef Py_ssize_t i, j, top, left = 0, to_column, from_column, bottom
    cdef bint limited = heights is not None
    # Tiles keep a transposed source in cache; otherwise whole columns stream best.
    cdef Py_ssize_t height = TILE if source.strides[0] > source.strides[1] else rows + 1
    with nogil:
        while left < columns:
            top = 0
            while top < rows:
                for j in range(left, min(left + TILE, columns)):
                    to_column, from_column = target_columns[j], source_columns[j]
                    bottom = min(top + height, heights[j] if limited else rows)
                    for i in range(top, bottom):
                        target[target_rows[i], to_column] = source[source_rows[i], from_column]
                top += height
            left += TILE
