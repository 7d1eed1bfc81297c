"""Linear operators on a data set: the pixel covariance, the harmonic basis and their weightings."""
