"""The Blackwell-Rao sum over samples, in log space."""

from libc.math cimport INFINITY, exp, log


cdef inline double dot(const double* a, const double* b, Py_ssize_t length) noexcept nogil:
    # Four partial sums let the compiler vectorise without leave to reorder.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t j = 0
    while j + 4 <= length:
        s0 += a[j] * b[j]
        s1 += a[j + 1] * b[j + 1]
        s2 += a[j + 2] * b[j + 2]
        s3 += a[j + 3] * b[j + 3]
        j += 4
    while j < length:
        s0 += a[j] * b[j]
        j += 1
    return (s0 + s1) + (s2 + s3)


def log_mean_exp(
    const double[:, ::1] statistics, const double[::1] coefficients, const double[::1] log_evidence,
    double[::1] shares,
):
    """ln of the mean over samples i of exp(statistics[i] · coefficients - log_evidence[i]).

    `shares` receives each sample's fraction of the sum.
    """
    cdef Py_ssize_t i, count = statistics.shape[0], length = statistics.shape[1]
    cdef double largest = -INFINITY, total = 0
    if coefficients.shape[0] != length or log_evidence.shape[0] != count or shares.shape[0] != count:
        raise ValueError("the arrays of a Blackwell-Rao sum differ in length")
    with nogil:
        for i in range(count):
            shares[i] = dot(&statistics[i, 0], &coefficients[0], length) - log_evidence[i]
            largest = max(largest, shares[i])
        for i in range(count):
            shares[i] = exp(shares[i] - largest)
            total += shares[i]
        for i in range(count):
            shares[i] /= total
    return largest + log(total / count)
