"""Bands of energy, spectra, and averages over them. Energies are in keV throughout."""
