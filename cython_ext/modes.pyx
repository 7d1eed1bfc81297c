"""Loops over the small blocks of a mode matrix, each of which couples the T, E and B of two (l, m)."""

from libc.stdint cimport int64_t

# The number of fields as a type, so that each count gets its own unrolled loops.
cdef struct One:
    char fields[1]
cdef struct Two:
    char fields[2]
cdef struct Three:
    char fields[3]

ctypedef fused Down:
    One
    Two
    Three

ctypedef fused Across:
    One
    Two
    Three

cdef struct Strip:
    # The columns of one (l, m), and the multipole of each group of rows.
    const double* first
    const double* second
    double* out
    Py_ssize_t height
    Py_ssize_t top
    const int64_t* row_ell
    const double* left
    const double* right
    Py_ssize_t sums_stride
    bint accumulate
    bint summing


cdef void mix_strip(const Strip* s, Down* down, Across* across) noexcept nogil:
    cdef Py_ssize_t f = sizeof(Down), g = sizeof(Across), group, a, b, c
    cdef double right[9]
    cdef double half[9]
    cdef double whole[9]
    cdef const double* left
    for a in range(g * g):
        right[a] = s.right[a]
    for group in range(s.top, s.height // f):
        left = s.left + s.row_ell[group] * f * f
        for a in range(f):
            for b in range(g):
                half[a * g + b] = s.first[group * f + a] * right[b]
                for c in range(1, g):
                    half[a * g + b] += s.first[c * s.height + group * f + a] * right[c * g + b]
        for a in range(f):
            for b in range(g):
                whole[a * g + b] = left[a] * half[b]
                for c in range(1, f):
                    whole[a * g + b] += left[c * f + a] * half[c * g + b]
        for b in range(g):
            for a in range(f):
                if s.accumulate:
                    s.out[b * s.height + group * f + a] += whole[a * g + b]
                else:
                    s.out[b * s.height + group * f + a] = whole[a * g + b]


cdef void sum_strip(const Strip* s, Down* down, Across* across) noexcept nogil:
    cdef Py_ssize_t f = sizeof(Down), g = sizeof(Across), groups = s.height // f, start = 0, stop, i, a, b, c, d
    cdef double total[9]
    cdef const double* x
    cdef const double* z
    while start < groups:
        stop = start + 1
        while stop < groups and s.row_ell[stop] == s.row_ell[start]:
            stop += 1
        for c in range(g):
            for d in range(g):
                x, z = s.first + c * s.height, s.second + d * s.height
                for a in range(f * f):
                    total[a] = 0
                for i in range(start, stop):
                    for a in range(f):
                        for b in range(f):
                            total[a * f + b] += x[i * f + a] * z[i * f + b]
                for a in range(f * f):
                    s.out[s.row_ell[start] * s.sums_stride + (c * g + d) * f * f + a] += total[a]
        start = stop


cdef inline void run_strip(const Strip* strip, Down* down, Across* across) noexcept nogil:
    if strip.summing:
        sum_strip(strip, down, across)
    else:
        mix_strip(strip, down, across)


cdef inline void with_columns(const Strip* strip, Down* down, Py_ssize_t g) noexcept nogil:
    if g == 1:
        run_strip(strip, down, <One*> NULL)
    elif g == 2:
        run_strip(strip, down, <Two*> NULL)
    else:
        run_strip(strip, down, <Three*> NULL)


cdef void dispatch(const Strip* strip, Py_ssize_t f, Py_ssize_t g) noexcept nogil:
    if f == 1:
        with_columns(strip, <One*> NULL, g)
    elif f == 2:
        with_columns(strip, <Two*> NULL, g)
    else:
        with_columns(strip, <Three*> NULL, g)


def mix_blocks(
    double[::1, :] out, const double[::1, :] source,
    const double[:, :, ::1] left, const int64_t[::1] row_ell,
    const double[:, :, ::1] right, const int64_t[::1] column_ell,
    const int64_t[::1] tops, bint accumulate, Py_ssize_t start, Py_ssize_t stop,
):
    """Each block of `out` becomes, or gains, left[l].T @ block @ right[l']. `out` may be `source`.

    It covers the groups of columns from `start` to `stop`, each from its group of rows `tops` on.
    """
    cdef Strip strip
    cdef Py_ssize_t j, g = right.shape[1]
    strip.height, strip.row_ell, strip.left = source.shape[0], &row_ell[0], &left[0, 0, 0]
    strip.accumulate, strip.summing = accumulate, False
    with nogil:
        for j in range(start, stop):
            strip.first, strip.out = &source[0, j * g], &out[0, j * g]
            strip.right, strip.top = &right[column_ell[j], 0, 0], tops[j]
            dispatch(&strip, left.shape[1], g)


def sum_blocks(
    double[:, :, :, :, ::1] sums, const double[::1, :] first, const double[::1, :] second,
    const int64_t[::1] row_ell, Py_ssize_t start, Py_ssize_t stop,
):
    """sums[l, c, d, a, b] += first[l m a, j c] second[l m b, j d], over m and the groups j from `start` to `stop`."""
    cdef Strip strip
    cdef Py_ssize_t j, g = sums.shape[1], f = sums.shape[3]
    strip.height, strip.row_ell, strip.out = first.shape[0], &row_ell[0], &sums[0, 0, 0, 0, 0]
    strip.sums_stride, strip.summing = f * f * g * g, True
    with nogil:
        for j in range(start, stop):
            strip.first, strip.second = &first[0, j * g], &second[0, j * g]
            dispatch(&strip, f, g)
