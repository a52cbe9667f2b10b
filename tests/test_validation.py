import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_one_script_writes_every_table_of_the_validation_page(tmp_path):
    script = ROOT / "docs/scripts/validation.py"
    subprocess.run([sys.executable, script, "--reps", "1", "--output", tmp_path], check=True)
    page = (ROOT / "docs/validation.rst").read_text(encoding="utf-8")
    included = set(re.findall(r":: measured/(.*)", page))
    assert {path.name for path in tmp_path.iterdir()} == included
