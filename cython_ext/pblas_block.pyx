"""PILAENV, the hook through which a program sets the width of the panels inside PBLAS.

The library's own gives 32, at which products and solves are bound by memory, not arithmetic.
"""

cdef extern from *:
    """
    __attribute__((visibility("default"))) int pilaenv_(const int *context, const char *precision) { return 192; }
    """
