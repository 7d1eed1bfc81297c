"""Exact likelihoods, QML spectra and Gibbs chains for the CMB at large angular scales."""

from lowl_hpc._version import __version__

__all__ = ["__version__"]
