# Tiles of the signal covariance. Built twice: see covariance_baseline.pyx and covariance_avx2.pyx.
#
# With P = Q + iU, m = e_theta + i e_phi and n the direction, the two rotations into a pair's own frame are
# the phases of m.conj(m'), m.m' and m.n'. Their moduli, 1 + x, 1 - x and sin(beta), are exactly the factors
# that turn Jacobi polynomials into Wigner's d functions. So nothing is divided, and coincident and
# antipodal pairs need no special case.

from libc.stdint cimport int64_t

cdef enum:
    LANES = 64

cdef enum:
    DIRECTION = 0
    THETA = 3
    PHI = 6

cdef struct Series:
    double first[LANES]
    double second[LANES]

cdef struct Pairs:
    # The frames of up to LANES row pixels, and of one column pixel.
    const double* rows
    Py_ssize_t stride
    Py_ssize_t count
    double column[9]


cdef inline void dots(const Pairs* pairs, int row_axis, int column_axis, double* out) noexcept nogil:
    cdef const double* x = pairs.rows + row_axis * pairs.stride
    cdef const double* y = x + pairs.stride
    cdef const double* z = y + pairs.stride
    cdef double a = pairs.column[column_axis], b = pairs.column[column_axis + 1], c = pairs.column[column_axis + 2]
    cdef Py_ssize_t i
    for i in range(pairs.count):
        out[i] = x[i] * a + y[i] * b + z[i] * c


cdef Series sum_series(const double* cosines, const double* table, Py_ssize_t terms) noexcept nogil:
    """Two sums over one recurrence. A row of `table` is (slope, offset, first weight, second weight)."""
    cdef Series sums
    cdef double x[LANES]
    cdef double earlier[LANES]
    cdef double current[LANES]
    cdef double t[16]
    cdef double p0, p1, p2, p3
    cdef Py_ssize_t i, step
    for i in range(LANES):
        x[i], earlier[i], current[i], sums.first[i], sums.second[i] = cosines[i], 0, 1, 0, 0
    # Four multipoles for each pass over the lanes keep the loop bound by arithmetic, not by loads.
    for step in range(terms // 4):
        for i in range(16):
            t[i] = table[16 * step + i]
        for i in range(LANES):
            p0 = current[i]
            p1 = (t[0] * x[i] + t[1]) * p0 - earlier[i]
            p2 = (t[4] * x[i] + t[5]) * p1 - p0
            p3 = (t[8] * x[i] + t[9]) * p2 - p1
            earlier[i] = p3
            current[i] = (t[12] * x[i] + t[13]) * p3 - p2
            sums.first[i] = sums.first[i] + t[2] * p0 + t[6] * p1 + t[10] * p2 + t[14] * p3
            sums.second[i] = sums.second[i] + t[3] * p0 + t[7] * p1 + t[11] * p2 + t[15] * p3
    return sums


cdef inline void store(double* column, const int64_t* rows, const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if rows[i] >= 0:
            column[rows[i]] = values[i]


cdef inline void polarisation_temperature(const Pairs* pairs, const Series* s, double* q, double* u) noexcept nogil:
    """<P T'> = (m.n')² (first + i second)."""
    cdef double a[LANES]
    cdef double b[LANES]
    cdef double real, imaginary
    cdef Py_ssize_t i
    dots(pairs, THETA, DIRECTION, a)
    dots(pairs, PHI, DIRECTION, b)
    for i in range(pairs.count):
        real, imaginary = a[i] * a[i] - b[i] * b[i], 2 * a[i] * b[i]
        q[i] = real * s.first[i] - imaginary * s.second[i]
        u[i] = imaginary * s.first[i] + real * s.second[i]


cdef inline void polarisation(const Pairs* pairs, const Series* plus, const Series* minus, double* out) noexcept nogil:
    """QQ', UQ', QU', UU' from <P conj(P')> = 2 (m.conj(m'))² plus, and <P P'> = 2 (m.m')² minus."""
    cdef double tt[LANES]
    cdef double tp[LANES]
    cdef double pt[LANES]
    cdef double pp[LANES]
    cdef double a, b, real, imaginary, plus_real, plus_imaginary, minus_real, minus_imaginary
    cdef Py_ssize_t i
    dots(pairs, THETA, THETA, tt)
    dots(pairs, THETA, PHI, tp)
    dots(pairs, PHI, THETA, pt)
    dots(pairs, PHI, PHI, pp)
    for i in range(pairs.count):
        a, b = tt[i] + pp[i], pt[i] - tp[i]
        plus_real, plus_imaginary = (a * a - b * b) * plus.first[i], 2 * a * b * plus.first[i]
        a, b = tt[i] - pp[i], pt[i] + tp[i]
        real, imaginary = a * a - b * b, 2 * a * b
        minus_real = real * minus.first[i] - imaginary * minus.second[i]
        minus_imaginary = imaginary * minus.first[i] + real * minus.second[i]
        out[i] = plus_real + minus_real
        out[LANES + i] = minus_imaginary + plus_imaginary
        out[2 * LANES + i] = minus_imaginary - plus_imaginary
        out[3 * LANES + i] = plus_real - minus_real


def fill_tiles(
    double[::1, :] out,
    const double[:, ::1] row_frames, const int64_t[:, ::1] rows,
    const double[:, ::1] column_frames, const int64_t[:, ::1] columns,
    const int64_t[::1] first_rows, const double[:, :, ::1] tables,
    Py_ssize_t start, Py_ssize_t stop,
):
    """Fills TT, PT or PP for the column pixels `start` to `stop`, each from its row pixel `first_rows` on.

    Frames are (9, pixels). `rows` and `columns` give each pixel's place in `out`, or -1: one line for T, two
    for Q and U. `tables` has one series, or two for PP, each with a multiple of four terms.
    """
    cdef Pairs pairs
    cdef Series series, minus
    cdef double x[LANES]
    cdef double values[4 * LANES]
    cdef Py_ssize_t i, j, top, down, across, terms = tables.shape[1]
    pairs.stride = row_frames.shape[1]
    with nogil:
        for i in range(LANES):
            x[i] = 0
        for j in range(start, stop):
            for i in range(9):
                pairs.column[i] = column_frames[i, j]
            top = first_rows[j]
            while top < pairs.stride:
                pairs.rows, pairs.count = &row_frames[0, top], min(LANES, pairs.stride - top)
                dots(&pairs, DIRECTION, DIRECTION, x)
                series = sum_series(x, &tables[0, 0, 0], terms)
                if columns.shape[0] == 2:
                    minus = sum_series(x, &tables[1, 0, 0], terms)
                    polarisation(&pairs, &series, &minus, values)
                elif rows.shape[0] == 2:
                    polarisation_temperature(&pairs, &series, values, values + LANES)
                else:
                    for i in range(LANES):
                        values[i] = series.first[i]
                for across in range(columns.shape[0]):
                    if columns[across, j] >= 0:
                        for down in range(rows.shape[0]):
                            store(
                                &out[0, columns[across, j]], &rows[down, top],
                                values + (2 * across + down) * LANES, pairs.count,
                            )
                top += LANES
