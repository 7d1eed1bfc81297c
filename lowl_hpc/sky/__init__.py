"""What was observed and how: spectra, beams, noise, the data set and its simulation."""
