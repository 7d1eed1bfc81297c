"""Readers of the files that analysts have: maps, masks, noise covariances, spectra and beams."""
