"""Source-count functions dN/dF."""
