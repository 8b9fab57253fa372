"""Print the oldest release that setup.cfg allows of each dependency, as a requirements file."""

import configparser
import re
import sys

setup = configparser.ConfigParser()
setup.read("setup.cfg")
extras = [
    text for name, text in setup["options.extras_require"].items() if name not in ("dev", "docs")
]
for requirement in "\n".join([setup["options"]["install_requires"], *extras]).split():
    floor = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
    if not floor:
        sys.exit(f"setup.cfg: {requirement} has no oldest version. State one with >=.")
    print(f"{floor[1]}=={floor[2]}")
