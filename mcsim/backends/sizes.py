"""The sizes at which the CPU's back end stops holding whole maps, and what it then holds."""

# A batch of T, Q, U maps with this many pixels takes 1.6 GB. So does a batch with this many modes.
MOST_IN_WHOLE_MAPS = 2**23
# The pixels of a zone of rings. Each zone reads all the modes, so larger zones are quicker.
MOST_IN_A_ZONE = 2**23
# The modes of the sources and sinks of one pass over the rings, unless it has only one sink.
MOST_BYTES_IN_A_PASS = 6e9
# The modes that one probe vector of the exact covariance needs. A batch has 16 such vectors.
MOST_BYTES_OF_A_PROBE = 12e9 / 16
