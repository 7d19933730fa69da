"""Telescopes: exposure, effective area, PSF and efficiency."""
