"""Pseudo-C_l spectra: MASTER, pure E and B, and combinations of several channels."""
