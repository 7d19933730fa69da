"""Where things are: bins, masks, maps and templates. Angles are in degrees."""
