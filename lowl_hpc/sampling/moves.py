"""Two moves that keep a chain mixing where plain Gibbs stalls: at low signal-to-noise.

There the sky is mostly a draw from the present spectra, and so pins the next ones far more tightly than the data do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lowl_hpc.arrays import Floats
from lowl_hpc.sampling.dense_solver import DenseSolver
from lowl_hpc.sampling.sky_step import Realisation, SkySolver, dot, per_mode
from lowl_hpc.sampling.spectrum_step import Block, FixedCrossBlock, JointBlock
from lowl_hpc.sky.random import generator

_LANCZOS_STEPS = 50

# Above this signal-to-noise ratio per mode, rescaling gains less than it costs.
_RESCALE_BELOW = 3.0


class Blur:
    """Moves as much white noise τ as it can from the data to the sky, like a messenger field.

    While τ⁻¹ - G is positive definite, the data are a noisy view of t = s + N(0, τ). Given t and with s integrated
    out, the spectra have the posterior of a full sky with white noise, which is wide where the signal is faint.
    """

    def __init__(self, solver: SkySolver, offsets: Floats) -> None:
        self._scale = per_mode(solver.modes, np.sqrt(offsets))
        self._noise = solver.blur_noise(self._scale) if offsets.any() else None

    def apply(self, sky: Realisation, rng: np.random.Generator) -> Floats:
        """A draw of t given the sky and the data."""
        if self._noise is None:
            return sky.varied
        return sky.varied + self._scale * (self._scale * sky.pull + self._noise(rng.standard_normal(sky.pull.shape)))


def blur_offsets(solver: SkySolver, blocks: Sequence[Block], signal: Floats) -> Floats:
    """τ (l, f), in proportion to the noise of each mode whose expected variance, `signal`, is faint."""
    offsets = np.where(signal * solver.weights < solver.blur_below, 1 / solver.weights, 0.0)
    for block in blocks:
        offsets[:, block.fields[:-1]] = 0
        offsets[:, block.fields[-1]] = block.allowed_offsets(offsets[:, block.fields[-1]])
    fields = np.flatnonzero(offsets.any(axis=0))
    if len(fields) > 1:
        for field in fields:
            offsets[:, field] /= _largest_eigenvalue(solver, offsets * (np.arange(offsets.shape[1]) == field))
    return offsets * solver.blur_limit / _largest_eigenvalue(solver, offsets) if len(fields) else offsets


def _largest_eigenvalue(solver: SkySolver, offsets: Floats) -> float:
    """Of √τ G √τ, by Lanczos. It is rounded up to a step of 1%, so that every machine finds the same one."""
    scale = per_mode(solver.modes, np.sqrt(offsets))
    vector = generator(0, "lanczos").standard_normal(scale.shape)
    vector /= np.sqrt(dot(vector, vector))
    before, diagonal, beside = 0 * vector, [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = scale * solver.weigh(scale * vector) - beside[-1] * before
        diagonal.append(dot(image, vector))
        image -= diagonal[-1] * vector
        beside.append(np.sqrt(dot(image, image)))
        if beside[-1] < 1e-8 * max(diagonal):
            break
        before, vector = vector, image / beside[-1]
    largest = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1]
    # Half a step keeps an eigenvalue of exactly 1 away from a tie.
    return 1.01 ** (np.ceil(np.log(largest) / np.log(1.01) - 0.5) + 0.5)


@dataclass(frozen=True)
class _Direction:
    """One bin of one field, which is stretched; or to which a multiple of the field `partner` is added."""

    rows: slice
    field: int
    partner: int | None
    shear: bool


class Rescale:
    """Changes a bin's spectrum and its modes together, with the whitened sky held (Jewell et al. 2009).

    It needs no even noise, as `Blur` does. The data are Gaussian in a stretch α of the modes, which is proposed
    from that Gaussian and accepted on the flat prior's factor |α|. A change of TE/TT is Gaussian outright.
    """

    def __init__(self, solver: DenseSolver, blocks: Sequence[Block], signal: Floats) -> None:
        self._solver, self._directions = solver, []
        modes = solver.modes
        first_row = np.arange(modes.lmin, modes.lmax + 2) ** 2 - modes.lmin**2
        for block in blocks:
            field, joint = block.fields[-1], isinstance(block, JointBlock)
            shears = [False, True] if joint and not isinstance(block, FixedCrossBlock) else [False]
            for start, stop in zip(block.starts, [*block.starts[1:], len(signal)], strict=True):
                if np.mean((signal * solver.weights)[start:stop, field]) < _RESCALE_BELOW:
                    rows, partner = slice(first_row[start], first_row[stop]), block.fields[0] if joint else None
                    self._directions += [_Direction(rows, field, partner, shear) for shear in shears]

    def apply(self, sky: Realisation, roots: Floats, rng: np.random.Generator) -> Realisation:
        """The moved sky. The spectra move with it, but are not needed: the next step draws them afresh."""
        if not self._directions:
            return sky
        count, mixers = len(self._directions), per_mode(self._solver.modes, roots)
        vectors = np.zeros((count, *sky.varied.shape))
        for vector, direction in zip(vectors, self._directions, strict=True):
            rows, field, partner = direction.rows, direction.field, direction.partner
            values = sky.varied[rows, partner if direction.shear else field]
            if partner is not None and not direction.shear:
                slope = mixers[rows.start, field, partner] / mixers[rows.start, partner, partner]
                values = values - slope * sky.varied[rows, partner]
            vector[rows, field] = values
        columns = vectors.reshape(count, -1).T
        weighed = self._solver.weigh_columns(columns)
        curvature, gradient = columns.T @ weighed, sky.pull.ravel() @ columns
        changes = np.zeros(count)
        normals, uniforms = rng.standard_normal(count), rng.random(count)
        for index, direction in enumerate(self._directions):
            precision = curvature[index, index]
            change = (gradient[index] - curvature[index] @ changes) / precision + normals[index] / precision**0.5
            if direction.shear or uniforms[index] < abs(1 + change):
                changes[index] = change
        varied = sky.varied + (columns @ changes).reshape(sky.varied.shape)
        return Realisation(varied, sky.pull - (weighed @ changes).reshape(varied.shape), varied)
