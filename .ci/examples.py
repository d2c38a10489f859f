"""Run notebooks, and the Python blocks of manual pages, each in an empty directory.

    python .ci/examples.py docs/atlas.md notebooks/tour.ipynb

On a page, a comment that starts with an arrow states a result, and is checked:

    phi(0)  # → 0.29386951761116...

It is the `repr` of the expression before it, or what that prints. It may stand on the next line,
and go on in the comment lines below. As in a doctest, `...` matches anything.
"""

import ast
import contextlib
import doctest
import io
import os
import subprocess
import sys
import tempfile
import time
import tokenize
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SECONDS = 1200
ARROW = "# →"


def script(page: str) -> str:
    """The page's Python, with other lines blank so that a traceback has the page's numbers."""
    lines, indent = [], None
    for line in page.splitlines():
        if line.lstrip().startswith("```"):
            indent = line.index("`") if line.strip() == "```python" else None
            lines.append("")
        else:
            lines.append("" if indent is None else line[indent:])
    return "\n".join(lines) + "\n"


def stated_results(source: str) -> dict[int, str]:
    """Each stated result, by the last line of the statement that it follows."""
    results, statement_end, is_open = {}, 0, False
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        is_alone = token.line.lstrip().startswith("#")
        if token.type == tokenize.NEWLINE:
            statement_end = token.start[0]
        elif token.string.startswith(ARROW):
            statement_end = statement_end if is_alone else token.start[0]
            results[statement_end], is_open = token.string.removeprefix(ARROW), True
        elif is_open and is_alone and token.type == tokenize.COMMENT:
            results[statement_end] += token.string.removeprefix("#")
        elif not is_alone:
            is_open = False
    return results


def run_page(path: Path) -> None:
    source = script(path.read_text("utf-8"))
    results, names = stated_results(source), {"__name__": "__main__"}
    for statement in ast.parse(source).body:
        stated, printed = results.pop(statement.end_lineno, None), io.StringIO()
        if stated is None:
            code = compile(ast.Module([statement], []), path, "exec")
        else:
            code = compile(ast.Interactive([statement]), path, "single")
        with contextlib.redirect_stdout(printed):
            exec(code, names)  # noqa: S102 (the manual's own code)
        if stated is not None and not matches(stated, printed.getvalue()):
            sys.exit(f"Line {statement.lineno} states{stated}\nbut gives {printed.getvalue()}")
    if results:
        sys.exit(f"The results stated at lines {sorted(results)} follow no top-level statement.")


def matches(stated: str, printed: str) -> bool:
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(stated, printed, flags)


def run(path: Path) -> bool:
    start, environment = time.monotonic(), dict(os.environ)
    with tempfile.TemporaryDirectory() as directory:
        if path.suffix == ".ipynb":
            copy = Path(directory, path.name)
            copy.write_bytes(path.read_bytes())
            command = [Path(sys.executable).with_name("jupyter-execute"), copy]
        else:
            command = [sys.executable, Path(__file__).resolve(), "--page", path.resolve()]
            environment["MPLBACKEND"] = "agg"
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
    if sys.argv[1:2] == ["--page"]:
        run_page(Path(sys.argv[2]))
    else:
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(run, map(Path, sys.argv[1:])))
        sys.exit(0 if results and all(results) else 1)
