"""The noise covariance of a data vector, in µK²."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lowl_hpc.arrays import Floats, Indices
from lowl_hpc.errors import InputError
from lowl_hpc.fingerprint import fingerprint
from lowl_hpc.parallel.matrix import Matrix


class DenseNoise(Protocol):
    """An n×n covariance that is read piece by piece, so that no rank needs all of it."""

    @property
    def fingerprint(self) -> str: ...

    def add_to(self, matrix: Matrix) -> None:
        """Adds both triangles to an n×n matrix. Collective over the matrix's grid."""


@dataclass(frozen=True, eq=False)
class Noise:
    """A variance (n,) for each element of the data vector, plus an optional dense covariance."""

    variance: Floats
    dense: DenseNoise | None = None

    def add_to(self, matrix: Matrix) -> None:
        if self.dense is not None:
            self.dense.add_to(matrix)
        matrix.add_diagonal(self.variance)


@dataclass(frozen=True, eq=False)
class ArrayNoise:
    """The rows and columns `index` of a covariance held in memory."""

    covariance: np.ndarray
    index: Indices

    def __post_init__(self) -> None:
        sigma = np.sqrt(np.abs(np.diagonal(self.covariance)[self.index]))
        for start in range(0, len(self.index), 256):
            rows = self.index[start : start + 256]
            panel = self.covariance[np.ix_(rows, self.index)]
            if not np.isfinite(panel).all():
                raise InputError("noise_covariance is not finite on the kept pixels")
            asymmetry = np.abs(panel - self.covariance[np.ix_(self.index, rows)].T)
            if (asymmetry > 1e-5 * np.outer(sigma[start : start + 256], sigma)).any():
                raise InputError("noise_covariance is not symmetric")

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint([self.covariance, self.index])

    def add_to(self, matrix: Matrix) -> None:
        rows = self.index[matrix.rows]
        for start in range(0, len(matrix.columns), 256):
            columns = self.index[matrix.columns[start : start + 256]]
            matrix.local[:, start : start + 256] += self.covariance[np.ix_(columns, rows)].T
