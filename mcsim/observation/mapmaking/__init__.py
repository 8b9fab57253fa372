"""The steps that turn a sky into an observed map: the beam, the mask and map-making filters."""
