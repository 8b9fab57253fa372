#!/bin/bash
# Run a small campaign on clients of a real NFS server: with ranks, and with shards and `reduce`.
# Each must give the bits of one rank on a local disk.
#
# Run it from the repository's root, under a command that provides the server. In this script,
#   client N COMMAND...   must run COMMAND in the shared folder as client N sees it, or as the
#                         client with the number of this MPI rank if N is "rank";
#   /mnt/export           must be the server's own view of that folder, and $HERE the root.
set -e
export PYTHONPATH=$HERE
mcsim=(python -m mcsim)
cat >/mnt/export/c.toml <<'END'
[run]
realisations = 1200
precision = "double"
[sky]
nside = 8
r = 0.1
[mask]
source = "galactic"
[noise]
depth_t_uk_arcmin = 100
[estimators.flat]
kind = "pcl"
bands = 3
models = ["exact"]
[estimators.low]
kind = "qml"
bands = 3
[estimators.best]
kind = "hybrid"
inputs = ["flat", "low"]
[fit]
END
"${mcsim[@]}" run /mnt/export/c.toml -o "$TMPDIR/alone" -q >/dev/null
echo "one rank is done after $SECONDS s"

# The clients look for the folders too early, as a user does, and remember that they were missing.
for n in 0 1 2 3; do client $n ls {ranks,shards}/results.h5 2>/dev/null || true; done

mpiexec -n 3 client rank "${mcsim[@]}" run c.toml -o ranks -q >/dev/null
echo "three ranks are done after $SECONDS s"

client 1 "${mcsim[@]}" run c.toml -o shards -q --shard 1/2 & first=$!
client 2 "${mcsim[@]}" run c.toml -o shards -q --shard 2/2
wait $first
mpiexec -n 2 client rank "${mcsim[@]}" reduce shards -q >/dev/null
echo "two shards are reduced after $SECONDS s"

client 3 python - <<'END'
import os
import numpy as np
import mcsim
alone = mcsim.load(os.environ["TMPDIR"] + "/alone")
for folder in ("ranks", "shards"):
    results = mcsim.load(folder)
    assert all(np.array_equal(results[name].samples, alone[name].samples) for name in alone)
    print(folder, "give the same bits")
END
