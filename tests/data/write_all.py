"""Write again all files of the formats that no release has shipped.

Run ``python -m tests.data.write_all`` on PyMC 6, and then with ``--add`` on PyMC 5, which adds the
pickled steps that only its PyTensor reads. Once a release has shipped a format, leave its files.
``write_store`` is run only when the store itself gains a format.
"""

import runpy
import shutil
import sys

from tests.data.write_maps import FOLDER

if __name__ == "__main__":
    scripts = ["write_maps"]
    if "--add" not in sys.argv:
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.mkdir()
        scripts += ["write_preconditioners", "write_modes", "write_trend_and_panel"]
    for script in scripts:
        sys.modules.pop(f"tests.data.{script}", None)
        runpy.run_module(f"tests.data.{script}", run_name="__main__")
