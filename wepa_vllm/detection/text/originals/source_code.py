"""Telling source code with no fence round it from prose."""

import re

_LINE_OF_CODE = re.compile(
    r"^[ \t]*+(?:"
    r"(?:def|class|import|return|elif|else|except|try|finally|func|fn|const|let|var|#include|@\w+)\b"
    r"[^\n]{0,120}(?<![a-z]\.)$"
    r"|[\w.\[\]*,]++(?: [\w.\[\]*,]++){0,2} [-+*/|:]?= "  # an assignment
    r"|[\w.]++\([^\n]*[(),;]$"  # a call
    r"|(?:if|for|while|with) [^\n]*:$"
    r"|[^\n]*(?:[{}]|[)\]];|[}\]],)$"
    r"|[)\]]++$"
    r"|\"{3}|'{3}|>>> [\w.]++[( ]=?[^\n]*[)\]]$|from [\w.]+ import "
    r"|#\s?(?:define|if|ifn?def|else|endif|undef|pragma)\b|/\*|\*/$|[^\n]*;[ \t]*+(?:/[*/][^\n]*)?$"
    r")",
    re.MULTILINE,
)
_OPENS_AS_CODE = re.compile(
    r"\s*(?:(?:async )?def \w+\(|class \w+[(:]|from [\w.]+ import |import [\w.]+\n|#include )"
)
_FILLED_LINE = re.compile(r"^[ \t]*+\S", re.MULTILINE)
_CODE_SHARE = 0.25  # of the lines; comments and documentation are the rest


def is_code(text: str) -> bool:
    if text.count("\n") < 2 or "```" in text:
        return False
    if _OPENS_AS_CODE.match(text):
        return True
    found = len(_LINE_OF_CODE.findall(text))
    return found >= 2 and found >= _CODE_SHARE * len(_FILLED_LINE.findall(text))
