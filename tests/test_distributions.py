"""The sdist and the wheel each declare the licences of what they hold."""

import email
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

from tests.helpers import ROOT

pytest.importorskip("setuptools", minversion="77")


def build(kind, source, target):
    script = f"from setuptools import build_meta; build_meta.build_{kind}({str(target)!r})"
    subprocess.run([sys.executable, "-c", script], cwd=source, check=True, capture_output=True)
    (built,) = target.iterdir()
    return built


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    """The folder that the sdist unpacks to."""
    folder = tmp_path_factory.mktemp("sdist")
    litter = shutil.ignore_patterns(".*", "__pycache__", "build", "_build", "*.egg-info", "venv")
    shutil.copytree(ROOT, folder / "source", ignore=litter)
    with tarfile.open(build("sdist", folder / "source", folder / "dist")) as archive:
        archive.extractall(folder / "unpacked", filter="data")
    (unpacked,) = (folder / "unpacked").iterdir()
    return unpacked


@pytest.mark.slow
def test_the_sdist_declares_and_holds_the_licences_of_its_data(sdist):
    metadata = email.message_from_bytes((sdist / "PKG-INFO").read_bytes())
    declared = set(re.findall(r"BSD-3-Clause|\w+-\d\.0", metadata["License-Expression"]))
    assert declared == {"BSD-3-Clause", "Apache-2.0", "GPL-2.0", "GPL-3.0"}
    texts = {f"LICENSES/{name}.txt" for name in declared - {"BSD-3-Clause"}} | {"LICENSE"}
    assert set(metadata.get_all("License-File")) == texts
    assert all((sdist / name).stat().st_size > 1000 for name in texts)
    assert "license-expression" in map(str.lower, metadata.get_all("Dynamic"))
    terms = (sdist / "data/README.rst").read_text(encoding="utf-8")
    assert all(f"``{path.name}``" in terms for path in (sdist / "data").glob("*.csv"))


@pytest.mark.slow
def test_the_sdist_holds_what_its_tests_read(sdist):
    needed = [ROOT / "conftest.py", *(ROOT / "data").glob("*.csv"), *(ROOT / "tests").rglob("*.*")]
    names = [path.relative_to(ROOT) for path in needed if "__pycache__" not in path.parts]
    assert [name for name in names if not (sdist / name).exists()] == []


@pytest.mark.slow
def test_the_wheel_is_under_the_bsd_licence_alone(sdist, tmp_path):
    with zipfile.ZipFile(build("wheel", sdist, tmp_path / "dist")) as wheel:
        names = wheel.namelist()
        (about,) = (name for name in names if name.endswith("/METADATA"))
        metadata = email.message_from_bytes(wheel.read(about))
    assert metadata["License-Expression"] == "BSD-3-Clause"
    assert metadata.get_all("License-File") == ["LICENSE"]
    assert [name for name in names if name.endswith(".csv")] == ["agcm/datasets/dental.csv"]
