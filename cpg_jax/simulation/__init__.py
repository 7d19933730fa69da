"""Images made photon by photon, with none of the response builders' integration."""
