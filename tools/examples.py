"""Runs the examples of some pages of the manual, each page in an empty folder, with the gpudecode of this Python.

python tools/examples.py README.md docs/python.md
"""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> None:
    examples = EXAMPLE.findall(page.read_text("utf-8"))
    if not examples:
        sys.exit(f"{page} has no example")
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for language, code in examples:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                subprocess.run(["bash", "-eo", "pipefail", "-c", code], check=True)


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name in sys.argv[1:]:
        run_page(Path(name).absolute())
