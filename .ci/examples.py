"""Run notebooks, and the Python blocks of manual pages, each in an empty directory.

python .ci/examples.py docs/atlas.md notebooks/tour.ipynb
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SECONDS = 1200


def script(page: str) -> str:
    """The page's Python, with other lines blank so that a traceback has the page's numbers."""
    lines, indent = [], None
    for line in page.splitlines():
        if line.lstrip().startswith("```"):
            indent = line.index("`") if line.strip() == "```python" else None
            lines.append("")
        else:
            lines.append("" if indent is None else line[indent:])
    return "\n".join(lines)


def run(path: Path) -> bool:
    start, environment = time.monotonic(), dict(os.environ)
    with tempfile.TemporaryDirectory() as directory:
        copy, text = Path(directory, path.name), path.read_text("utf-8")
        if path.suffix == ".ipynb":
            command = [Path(sys.executable).with_name("jupyter-execute"), copy]
        else:
            command, text = [sys.executable, copy], script(text)
            environment["MPLBACKEND"] = "agg"
        copy.write_text(text, "utf-8")
        try:
            subprocess.run(
                command, cwd=directory, env=environment, timeout=SECONDS, check=True,
                stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
            )  # fmt: skip
        except subprocess.SubprocessError as error:
            print(f"FAILED {path}: {error}\n{(error.stderr or b'').decode()[-6000:]}", flush=True)
            return False
    print(f"passed {path} in {time.monotonic() - start:.0f} s", flush=True)
    return True


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, map(Path, sys.argv[1:])))
    sys.exit(0 if results and all(results) else 1)
