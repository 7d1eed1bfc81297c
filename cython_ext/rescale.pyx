"""The inner loops of the Gibbs sampler's rescaling move."""

from libc.math cimport fabs
from libc.stdint cimport int64_t


def add_columns(
    double[::1, :] out, const double[::1, :] matrix,
    const int64_t[::1] columns, const int64_t[::1] directions, const double[::1] values,
):
    """out[:, directions[i]] += values[i] matrix[:, columns[i]]: a product with a sparse matrix."""
    cdef Py_ssize_t i, row, height = matrix.shape[0]
    cdef double value
    cdef double* target
    cdef const double* source
    with nogil:
        for i in range(values.shape[0]):
            target, source, value = &out[0, directions[i]], &matrix[0, columns[i]], values[i]
            for row in range(height):
                target[row] += value * source[row]


def sweep(
    double[::1] changes, const double[:, ::1] curvature, const double[::1] gradient, const int64_t[::1] shears,
    const double[:, ::1] kicks, const double[:, ::1] uniforms,
):
    """Metropolis sweeps, one for each row of `kicks`, over a Gaussian times |1 + change| for each stretch."""
    cdef Py_ssize_t turn, i, j, count = changes.shape[0]
    cdef double pull, proposal
    with nogil:
        for turn in range(kicks.shape[0]):
            for i in range(count):
                pull = gradient[i]
                for j in range(count):
                    pull -= curvature[i, j] * changes[j]
                proposal = changes[i] + pull / curvature[i, i] + kicks[turn, i]
                if shears[i] or fabs(1 + proposal) > uniforms[turn, i] * fabs(1 + changes[i]):
                    changes[i] = proposal
