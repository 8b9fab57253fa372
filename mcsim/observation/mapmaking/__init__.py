"""What lies between the sky and a map: the beam, the mask and the map-maker's filter."""
