"""The sizes at which the CPU's back end stops holding whole maps, and what it then holds."""

# A batch of T, Q, U maps with this many pixels takes 1.6 GB. So does a batch with this many modes.
MOST_IN_WHOLE_MAPS = 2**23
# The pixels of a zone of rings. Each zone reads all the modes, so larger zones are quicker.
MOST_IN_A_ZONE = 2**23
# The modes and whole maps that one pass over the rings holds, unless it has only one sink.
MOST_BYTES_IN_A_PASS = 6e9
# The modes that one probe vector of the exact covariance needs. A batch of 16 then takes 17 GB,
# which is enough for all the spectra of one channel at lmax 4096.
MOST_BYTES_OF_A_PROBE = 2**30


def is_fine(pixels: int, lmax: int = 0) -> bool:
    """Return whether a batch of whole maps, or of modes up to `lmax`, is too large to work on."""
    return max(pixels, (lmax + 1) ** 2) > MOST_IN_WHOLE_MAPS
