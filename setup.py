"""Leaves out the embedded Postgres where the C library is one that its wheels do not fit.

pyproject.toml has all else. It cannot say this, since no environment marker names the C library.
"""

import platform

from setuptools import Distribution, setup

OLDEST_GLIBC = (2, 27)


class ForThisSystem(Distribution):
    def parse_config_files(self, *args, **kwargs):
        super().parse_config_files(*args, **kwargs)
        library, version = platform.libc_ver()
        if library != "glibc" or tuple(map(int, version.split(".")[:2])) < OLDEST_GLIBC:
            # In place, since the metadata holds the same list.
            self.install_requires[:] = [each for each in self.install_requires if "pgserver" not in each]


setup(distclass=ForThisSystem)
