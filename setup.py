"""The licences of the two distributions. Everything else is in pyproject.toml.

The wheel is under the BSD licence alone. The sdist also holds data/, which its tests need, and
data/README.rst gives the terms of each data set. Those in the public domain add no terms.
"""

from setuptools import setup
from setuptools.command.sdist import sdist


class SdistWithData(sdist):
    def run(self):
        metadata = self.distribution.metadata
        metadata.license_expression += (
            " AND Apache-2.0 AND (GPL-2.0-only OR GPL-3.0-only) AND GPL-3.0-or-later"
        )
        metadata.license_files += [
            f"LICENSES/{name}.txt" for name in ("Apache-2.0", "GPL-2.0", "GPL-3.0")
        ]
        super().run()


setup(license_expression="BSD-3-Clause", cmdclass={"sdist": SdistWithData})
