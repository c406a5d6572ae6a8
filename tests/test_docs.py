"""Every example and every code block runs, and every link leads somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# docs/index.md only puts the README on the site's front page.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/index.md"})]


def python(*arguments, cwd):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def code(page):
    return "\n".join(text for language, text in blocks(page) if language == "python")


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(example, tmp_path):
    python(example, "--quick", cwd=tmp_path)
    assert (tmp_path / f"{example.stem}.png").stat().st_size > 1000
    assert example.with_suffix(".png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda path: path.stem)
def test_code_blocks(page, tmp_path):
    assert python("-c", code(page) + "\nprint('finished')", cwd=tmp_path).endswith("finished\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_and_languages(page):
    # .ci/run runs the README's shell blocks, so any other would go untested.
    allowed = {"python", "text", "sh"} if page.name == "README.md" else {"python", "text"}
    assert {language for language, _ in blocks(page)} <= allowed
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link
