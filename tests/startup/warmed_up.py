"""The parent of the processes of forked.py imports this, so that they find their kernels loaded."""

import bs4.dammit  # noqa: F401 (mcsim imports it only when it reads a file)

import mcsim

for precision in ("single", "double"):
    observation = mcsim.Observation(nside=4, noise={"sigma_p_uk": 1}, precision=precision)
    mcsim.pcl(observation)(observation.simulate(range(16)))
