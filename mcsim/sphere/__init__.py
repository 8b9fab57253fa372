"""Mathematics on the sphere: labels, modes, transforms, bands, couplings and Wick sums."""
