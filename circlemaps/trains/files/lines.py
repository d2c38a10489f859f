"""Which lines of text are comments, which are blank, and which have content."""

import re
from collections.abc import Sequence
from typing import Literal

# What a spreadsheet puts in a spoiled cell: #DIV/0! or #NAME? in any language, #N/A in those whose
# form has no such ending, and a run of # for a number that is too wide for its column.
_SPOILED = (
    r"#(?:[¡¿]?[^\sa-z#,;!?]{1,20}[!?]"
    r"|(?:\w/\w|NV|NA|NaN|YOK|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA)(?![^\s,;|\"])"
    r"|#{1,255}[\s,;|\"]{1,9}(?:#{3,255}[\s,;|\"]{1,9}){0,99}[-+−]?[0-9][-+0-9eE.,;|\s\"#]*$)"
)
_COMMENT = re.compile(rf'\s*"?(?:(?!{_SPOILED})#|%|//)')
_REMARK = re.compile(
    rf"(?<=\s)((?!{_SPOILED}|#{{3,255}}\s*$)#|(%|//)\s*[^\W\d]).*|(?<=[0-9])#(?!INF|IND|QNAN).*"
)
_BLANK = re.compile(r'[\s,;|"]*')
_HASHES = re.compile("#+")
_SHOUT = re.compile(r"#[^\W\da-z]{2,20}")


def classified(line: str, mark: str | None) -> tuple[Literal["comment", "blank", "content"], str]:
    """The kind of a line, and its text without any remark. `mark` certainly begins a comment."""
    if mark and line.lstrip(' \t"').startswith(mark):
        return "comment", line.strip(' \t"').strip(' \t,;"')
    if _COMMENT.match(line):
        return "comment", line.strip(' \t,;"')
    if _BLANK.fullmatch(line):
        return "blank", ""
    remark = re.search("[#%/]", line) and _REMARK.search(line)
    is_remark = remark and line.count('"', 0, remark.start()) % 2 == 0
    return "content", line[: remark.start()].rstrip() if remark and is_remark else line


def said(comment: str) -> str:
    """A comment without its mark."""
    return re.sub(r"^\W+", "", comment)


def spoiled_cell(comments: Sequence[tuple[int, str]], top: int, rows: range) -> int | None:
    """The first comment below line `top` that may be a cell: `########`, or a word like `#NV`.

    A run of # that frames other comments is not, nor is a word outside the `rows` of data.
    """
    texts = dict(comments)

    def is_prose(line: int) -> bool:
        return line in texts and not _HASHES.fullmatch(texts[line])

    frames: set[int] = set()
    for line, text in comments:
        if _HASHES.fullmatch(text):
            above = line - 1
            while is_prose(above):
                above -= 1
            if text == "#" or is_prose(line + 1) or above in frames:
                frames.add(line)
            elif line > top:
                return line
        elif line in rows and _SHOUT.fullmatch(text):
            return line
    return None
