"""Error bars that allow for the correlations a PSF makes between bins."""
