"""Seeded white noise that makes the covariance of smoothed maps invertible."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowl_hpc.arrays import Floats
from lowl_hpc.fingerprint import fingerprint
from lowl_hpc.sky.footprint import Footprint
from lowl_hpc.sky.random import generator


def stream_label(vector: Floats) -> int:
    """Tells one input map from another, so that channels prepared apart never share their noise.

    In single precision, so that the same map in other units has the same label. A float holds its 52 bits.
    """
    return int(fingerprint(vector.astype("<f4") + np.float32(0))[:13], 16)


@dataclass(frozen=True, eq=False)
class Regularization:
    kept: Footprint
    rms: Floats  # (fields, 1)
    seed: int

    @property
    def variance(self) -> Floats:
        return self.kept.pack(np.broadcast_to(self.rms**2, (len(self.rms), self.kept.npix)))

    def draw(self, purpose: str, number: int, labels: Sequence[int]) -> Floats:
        """Noise (fields, npix) for map `number` of a stack, made from the input maps with these `labels`."""
        return self.rms * generator(self.seed, purpose, number, *labels).standard_normal(
            (len(self.rms), self.kept.npix)
        )
