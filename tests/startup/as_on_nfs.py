"""Make this process see files as an NFS client does.

A name that was looked for in vain stays missing until this process lists its folder, or makes the
name itself. A real client also forgets after a minute.
"""

import errno
import os
import sys
from pathlib import Path


def remember_misses(folder, already_missed=()):
    """Act so within `folder`, as a host that has already missed some of the names in it."""
    folder, real_stat = Path(folder), os.stat
    missing = {folder / name for name in already_missed}

    def whole(path):
        return None if isinstance(path, int | None) else Path(os.fsdecode(path)).absolute()

    def look_up(path):
        if path is None or folder not in path.parents:
            return
        look_up(path.parent)
        if not os.access(path, os.F_OK):
            missing.add(path)
        if path in missing:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))

    def stat(path, **options):
        look_up(whole(path) if options.get("dir_fd") is None else None)
        return real_stat(path, **options)

    def on_event(event, arguments):
        if event == "open" and not arguments[2] & os.O_CREAT:
            look_up(whole(arguments[0]))
        elif event in ("open", "os.mkdir", "os.rename", "os.link"):
            if made := whole(arguments[event in ("os.rename", "os.link")]):
                look_up(made.parent)
                missing.discard(made)
        elif event in ("os.listdir", "os.scandir"):
            look_up(listed := whole(arguments[0]))
            missing.difference_update([path for path in missing if path.parent == listed])

    os.stat = stat
    sys.addaudithook(on_event)
