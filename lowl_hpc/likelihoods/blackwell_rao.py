"""The Blackwell-Rao likelihood: the mean over sky samples t of p(t | model) / p(t).

p(t) is the integral of p(t | spectra) over the chain's prior, so dividing by it takes the prior out. The mean is then
proportional to the likelihood of any model, even one that the chain cannot visit: with TB or EB, or not flat in a bin.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lowl_hpc._ext.blackwell_rao import log_mean_exp
from lowl_hpc.arrays import Floats, Tree
from lowl_hpc.errors import InputError, spans, warn
from lowl_hpc.likelihoods.base import Likelihood
from lowl_hpc.likelihoods.theory import Theory, as_spectra
from lowl_hpc.sampling.chains import Chains
from lowl_hpc.sampling.spectrum_step import Bins, blocks_of, named_bins, sampled_spectra
from lowl_hpc.sky.spectra import (
    MODES,
    SPECTRA,
    Variation,
    choose_spectra,
    dl_factor,
    is_semidefinite,
    lower_roots,
    modes_of,
    rows_of,
    to_matrices,
)

# With fewer effective samples, ln L is off by more than about 0.15, and its error estimate is unreliable too.
FEW_SAMPLES = 50

# Runs of consecutive samples whose scatter gives the error, which so allows for the chains' autocorrelation.
_BATCHES = 32


class BlackwellRao(Likelihood):
    """Build one with `from_chains`, or with `from_samples` for another code's samples."""

    def __init__(
        self,
        variation: Variation,
        scatter: Floats,
        offsets: Floats,
        bins: Bins = None,
        log_evidence: Floats | None = None,
    ) -> None:
        """scatter: (maps, samples, l, f, f), and offsets: (l, f), as in `sampling.spectrum_step`."""
        super().__init__("blackwell-rao", variation, len(scatter))
        self._scatter, self._offsets = np.ascontiguousarray(scatter), offsets
        self._bins = named_bins(bins, sampled_spectra(variation))
        self._blocks = blocks_of(variation, self._bins)
        if log_evidence is None:
            log_evidence = np.sum([block.log_evidence(scatter, offsets).sum(axis=-1) for block in self._blocks], axis=0)
        self._log_evidence = log_evidence

    @classmethod
    def from_chains(cls, chains: Chains) -> Self:
        scatter = chains.scatter.reshape(len(chains.scatter), -1, *chains.scatter.shape[-3:])
        return cls(chains.variation, scatter, chains.offsets, chains.bins)

    @classmethod
    def from_samples(
        cls, sigma_l: ArrayLike, *, vary: tuple[str, ...] = ("TT",), lmin: int = 2, lmax: int | None = None
    ) -> Self:
        """From the spectra (samples, 6, l from 0) of sky samples, as C_l in µK², one chain after another.

        The chains must have a flat prior and no bins. What they sampled beyond `vary` is marginalised.
        """
        sigma_l = np.asarray(sigma_l, dtype=float)
        if sigma_l.ndim != 3 or sigma_l.shape[1] != len(SPECTRA) or not sigma_l.size:
            raise InputError(f"sigma_l has shape {sigma_l.shape}, not (samples, 6, l from 0)")
        vary = choose_spectra(vary, "TQU", "vary")
        modes, top = modes_of(vary), sigma_l.shape[2] - 1
        lmax = top if lmax is None else lmax
        if not 2 <= lmin <= lmax <= top:
            raise InputError(f"l = {lmin}..{lmax} does not lie within the samples' 2..{top}")
        scatter = to_matrices(sigma_l[:, :, lmin : lmax + 1], modes)
        sound = np.isfinite(scatter).all(axis=(0, 2, 3)) & (np.einsum("slaa->sla", scatter) > 0).all(axis=(0, 2))
        if not sound.all():
            raise InputError(f"sigma_l is not finite and positive at l = {spans(lmin + np.flatnonzero(~sound))}")
        fiducial = np.zeros((len(SPECTRA), lmax + 1))
        fiducial[rows_of(vary), lmin:] = sigma_l[:, rows_of(vary), lmin : lmax + 1].mean(axis=0)
        fields = "T" if modes == "T" else "TQU" if "T" in modes else "QU"
        return cls(Variation.of(fiducial, fields, vary, lmin, lmax), scatter[None], np.zeros(scatter.shape[1:3]))

    def monte_carlo_error(self, cl: Theory, *, relative_to: Theory | None = None) -> Floats:
        """The standard error of `loglike(cl)`, or of its difference from that of the model `relative_to`."""
        reference = 0.0 if relative_to is None else self._summaries(relative_to)[..., 1:]
        if np.ndim(reference) > 2:
            raise InputError("relative_to must be one model, not a batch")
        batches = self._summaries(cl)[..., 1:] - reference
        if batches.shape[-1] < 2:
            return np.full(batches.shape[:-1], np.inf)
        return np.std(batches, axis=-1, ddof=1) / np.sqrt(batches.shape[-1])

    def effective_samples(self, cl: Theory) -> Floats:
        """How many samples carry the weight in `loglike(cl)`: (Σw)² / Σw²."""
        return self._summaries(cl)[..., 0]

    def slice(self, spectrum: str, ell: int, values: ArrayLike) -> Floats:
        """ln L (values, maps), up to a constant, as one C_l takes `values`, with other multipoles marginalised.

        Within TT, TE and EE, the other two spectra stay at the fiducial. A bin moves as a whole, flat in D_l.
        """
        if spectrum not in sampled_spectra(self._variation) or not self.lmin <= ell <= self.lmax:
            raise InputError(
                f"there is no slice of {spectrum} at l = {ell}: the chains sample "
                f"{', '.join(sampled_spectra(self._variation))} at l = {self.lmin}..{self.lmax}"
            )
        modes = self._variation.modes
        block = next(block for block in self._blocks if modes.index(spectrum[0]) in block.fields)
        number, fields = block.bin_of[ell - self.lmin], list(block.fields)
        inside = block.bin_of == number
        ells = block.ell[inside]
        scatter = np.ascontiguousarray(self._scatter[:, :, inside][..., fields, :][..., fields])
        log_evidence = np.ascontiguousarray(block.log_evidence(self._scatter, self._offsets)[..., number])
        fixed = to_matrices(self._variation.split(self.fiducial)[0], modes)[ells]
        results = []
        for value in np.asarray(values, dtype=float).ravel():
            model = self.fiducial
            model[SPECTRA.index(spectrum), ells] = value * dl_factor(ell) / dl_factor(ells)
            free = (to_matrices(model, modes)[ells] - fixed)[:, fields][..., fields]
            found = None
            if (np.linalg.eigvalsh(free) >= -1e-14 * np.abs(free).max()).all():
                found = _sum(scatter, log_evidence, ells, free, self._offsets[inside][:, fields])
            results.append(np.full(self.map_count, -np.inf) if found is None else found[0])
        return np.reshape(results, (-1, self.map_count))

    def _evaluate(self, cl: Floats) -> Floats:
        found = self._weigh(cl)
        if found is None:
            return self._rejected("the Blackwell-Rao samples do not reach a model whose varied spectra are singular")
        loglike, shares = found
        if (np.einsum("ms,ms->m", shares, shares) * min(FEW_SAMPLES, shares.shape[1] / 2) > 1).any():
            warn(
                "a few samples carry all the weight of a Blackwell-Rao sum, so that model's ln L is unreliable: "
                'raise gibbs.samples, lower likelihood.lmax, or use "gaussianized-br" or an exact method'
            )
        return loglike

    def _weigh(self, cl: Floats) -> tuple[Floats, Floats] | None:
        free = self._variation.split(cl)[1]
        return _sum(self._scatter, self._log_evidence, self._variation.ell, free, self._offsets)

    def _summaries(self, cl: Theory) -> Floats:
        """The effective samples, then the relative mean weight of each batch: (..., maps, 1 + batches)."""
        spectra = as_spectra(cl, self._variation)
        count = self._scatter.shape[1]
        edges = np.linspace(0, count, min(_BATCHES, count) + 1).astype(int)
        result = np.full((*spectra.shape[:-2], self.map_count, len(edges)), np.nan)
        for index in np.ndindex(spectra.shape[:-2]):
            merged = self._variation.apply(spectra[index])
            valid = is_semidefinite(to_matrices(merged, MODES[self._variation.fields])).all()
            if valid and (found := self._weigh(merged)) is not None:
                result[index][:, 0] = 1 / np.sum(found[1] ** 2, axis=1)
                result[index][:, 1:] = np.add.reduceat(found[1], edges[:-1], axis=1) * count / np.diff(edges)
        return result

    def _state(self) -> Tree:
        return {
            "scatter": self._scatter,
            "offsets": self._offsets,
            "bins": self._bins,
            "log_evidence": self._log_evidence,
        }

    @classmethod
    def _from_state(cls, method: str, variation: Variation, state: Tree) -> Self:
        return cls(variation, state["scatter"], state["offsets"], state["bins"], state["log_evidence"])


def _sum(
    scatter: Floats, log_evidence: Floats, ell: np.ndarray, free: Floats, offsets: Floats
) -> tuple[Floats, Floats] | None:
    """ln L (maps,) and each sample's share (maps, samples); None where t has a singular covariance."""
    roots = lower_roots(free + offsets[:, :, None] * np.eye(offsets.shape[1]))
    pivots = np.einsum("laa->la", roots)
    if not (pivots > 1e-100).all():
        return None
    inverse = np.linalg.inv(roots)
    coefficients = (-(ell + 0.5)[:, None, None] * (inverse.mT @ inverse)).ravel()
    shares = np.empty(log_evidence.shape)
    sums = [
        log_mean_exp(samples.reshape(len(samples), -1), coefficients, evidence, out)
        for samples, evidence, out in zip(scatter, log_evidence, shares, strict=True)
    ]
    return np.array(sums) - (2 * ell + 1) @ np.log(pivots).sum(axis=1), shares
