"""`stand_in.py FOLDER CODE ARGUMENTS` acts like `mcsim ARGUMENTS`, run after the Python `CODE`.

A copy of warm_server.py does the work. This process passes its signals on, and ends as the copy
does. Neighbouring MPI ranks go to different servers, so they hash strings differently, as real
ranks do.
"""

import os
import pickle
import signal
import socket
import sys

folder, *arguments = sys.argv[1:]
server = socket.socket(socket.AF_UNIX)
server.connect(f"{folder}/{int(os.environ.get('PMI_RANK', 0)) % 2}")
request = pickle.dumps((arguments, os.path.realpath("."), dict(os.environ)))
to_mpiexec = [int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else []
socket.send_fds(server, [len(request).to_bytes(8)], [0, 1, 2, *to_mpiexec])
server.sendall(request)
passed_on = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1
for number in passed_on:
    signal.signal(number, lambda number, frame: server.send(bytes([number])))
status = int(server.recv(8))
if status < 0:
    for number in passed_on:
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), -status)
sys.exit(status)
