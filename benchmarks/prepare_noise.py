"""Times `prepare` on TQU maps with uneven noise and QU correlations, to Nside 16 and l = 47 on 70% of the sky.

[mpirun -n N] python benchmarks/prepare_noise.py 128 512
"""

import sys
import time

import numpy as np

from lowl_hpc.parallel.engine import Engine
from lowl_hpc.parallel.launch import world
from lowl_hpc.preparation.channel import Channel
from lowl_hpc.preparation.pipeline import prepare
from lowl_hpc.sky.beams import cosine_beam, gaussian_beam
from lowl_hpc.sky.dataset import DataSet

engine = Engine(world())
for nside in map(int, sys.argv[1:]):
    rng, npix = np.random.default_rng(1), 12 * nside**2
    rms, mask = rng.uniform(1, 2, (3, npix)), np.abs(np.linspace(-1, 1, npix)) > 0.3
    maps = rms * rng.standard_normal(rms.shape)
    data = DataSet.from_arrays(maps, fields="TQU", beam=gaussian_beam(30, 47), noise_rms=rms)
    channel = Channel(data, mask, mask, {"QU": 0.3 * rms[1] * rms[2]})
    start = time.perf_counter()
    result = prepare(channel, nside=16, beam=cosine_beam(16, 48, 47), regularize=(2.0, 0.02), comm=engine)
    if engine.comm.is_root:
        print(f"Nside {nside}: n = {result.data.footprint.size}, {time.perf_counter() - start:.1f} s")
