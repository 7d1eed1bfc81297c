"""Times `lowl simall`: 33 models at Nside 16, EE up to l = 29, on half of the sky.

    python benchmarks/simall.py examples/demo [--ranks N] [--counts 10000 40000]

The first argument is the folder of fiducial.txt and tau_grid.h5.
"""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from timing import lapack_seconds, lowl

RUN = """
data = {{ fields = "QU", nside = 16, mask = "mask.fits" }}
noise = {{ rms = 0.1 }}
beam = {{ cosine = [16, 48] }}
model = {{ fiducial = '{0}/fiducial.txt', lmax = 47 }}
likelihood = {{ models = '{0}/tau_grid.h5', vary = ["EE"], lmax = 29 }}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--counts", type=int, nargs="+", default=[10_000], help="simulations of each model")
    arguments = parser.parse_args()
    yardstick = lapack_seconds(2688, 3)[0]
    print(f"y, dpotrf at n = 2688: {yardstick:.3f} s")
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run.toml")
        run.write_text(RUN.format(arguments.data.resolve()))
        hp.write_map(run.with_name("mask.fits"), np.abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.5, dtype=float)
        for count in arguments.counts:
            done = lowl("simall", run, f"simulate.count={count}", ranks=arguments.ranks)
            print(
                f"33 x {count} on {arguments.ranks} rank(s): {done.seconds:.1f} s = {done.seconds / yardstick:.0f} y, "
                f"{done.gigabytes:.3f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
