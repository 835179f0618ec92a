"""The rules of the layout that import-linter cannot state."""

import re
import runpy
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_folder_reaches_into_anothers_private_files():
    imports = [
        (path.relative_to(ROOT).parts[1], folder)
        for path in ROOT.glob("tsjax/**/*.py")
        for folder in re.findall(
            r"(?:from|import) tsjax\.([a-z]+)(?:\.| import _)", path.read_text()
        )
    ]
    assert len(imports) > 50 and [pair for pair in imports if pair[0] != pair[1]] == []


def test_run_notices_a_broken_environment(tmp_path):
    shutil.copy(ROOT / "run", tmp_path)
    script = runpy.run_path(str(tmp_path / "run"))
    assert not script["works"]()
    script["venv"].create(script["VENV"], symlinks=True, system_site_packages=True)
    assert script["works"]()
    (script["BIN"] / "python").unlink()
    assert not script["works"]()
