"""The covariance kernel with AVX2 and FMA. Import it only where `covariance_baseline.has_avx2()`."""

include "covariance.pxi"
