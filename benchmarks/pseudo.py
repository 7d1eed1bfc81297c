"""Times pseudo-C_l of T in single multipoles, on 73% of the sky with a 2° taper and uneven noise.

python benchmarks/pseudo.py 1024 2000
"""

import resource
import sys
import time

import numpy as np

import lowl_hpc

nside, lmax = map(int, sys.argv[1:])
height, ell = np.linspace(-1, 1, 12 * nside**2), np.arange(2, lmax + 1)
cl = np.zeros((6, lmax + 1))
cl[0, 2:] = 2 * np.pi * 2000 / (ell * (ell + 1))
beam = lowl_hpc.gaussian_beam(10 * 1024 / nside, lmax)
data = lowl_hpc.DataSet.from_arrays(
    nside=nside, fields="T", beam=beam, mask_t=np.abs(height) > 0.27, noise_rms=10 * (1.5 + height)
)
maps = lowl_hpc.simulate(data, cl, 1)


def measured(label, work):
    start = time.process_time()
    result = work()
    print(f"{label}: {time.process_time() - start:.1f} CPU-seconds")
    return result


estimator = measured("taper, coupling and windows", lambda: lowl_hpc.pseudo_estimator(data, cl, apodize_deg=2))
residual = measured("one map", lambda: estimator.estimate(maps))[0, 0] - cl[0, 2:]
covariance = measured("analytic covariance", lambda: estimator.covariance("analytic"))
print(f"chi-squared {residual @ np.linalg.solve(covariance, residual):.0f} for {len(residual)} multipoles")
print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
