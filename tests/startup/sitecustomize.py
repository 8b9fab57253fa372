"""Python runs this file at the start of each process that a test starts. See conftest.py.

Looking for garbage while modules are imported would take a tenth of a short command's time.
Looking for it at the exit would take another tenth.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
