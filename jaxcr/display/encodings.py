"""Text that the output can hold, where its encoding is not Unicode, as in a file on Windows."""

import codecs
import locale
import sys

PLAINER = "jaxcr.plainer"  # an `errors=` for any stream
_STAND_INS = {
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("“”", '"'),
    **{"’": "'", "×": "x", "·": "*", "²": "2", "χ": "chi", "→": "->", "…": "...", "∞": "inf"},
    **{"≤": "<=", "≥": ">=", "±": "+/-"},
}


def encodable(text: str) -> str:
    """jaxcr's symbols get stand-ins, and any other character that cannot be printed an escape.

    A `repr` is not told where it goes. So the symbols must also suit a file that is opened with
    the default encoding.
    """
    if text.isascii():
        return text
    default = locale.getpreferredencoding(False)
    lacking = {ord(x): y for x, y in _STAND_INS.items() if not x.encode(default, "ignore")}
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(lacking).encode(encoding, PLAINER).decode(encoding)


def _plainer(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(x) or ascii(x)[1:-1] for x in lacking), error.end


codecs.register_error(PLAINER, _plainer)
