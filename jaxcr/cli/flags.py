"""Rewrite the library's messages to name command-line flags in place of Python keywords."""

import re
import shlex

EXAMPLE = "Surv(time, event) ~ trt + age"
_REWORDINGS = {
    r"jaxcr\.read\(\.\.\., (\w+=\w*)\)": r"\1",
    r'missing="drop"': "--missing drop",
    r"censored=\[\]": "--censored ''",
    r"pass start=": "pass --start ",
    r"censored=(\d+)": r"--censored \1",
    r"labels=False": "--no-labels",
    r'decimal="(.)"': r"--decimal '\1'",
    r"no use for '(\w+)'": r"no use for --\1",
    r"(?<=[ (])(censored|encoding|decimal|sheet|dates|strata|cluster|id|state|weights)=": r"--\1",
    # These have no flag.
    r"(?<= )(robust|combine|dists|prior|penalty|unknown|time_varying)=(\"\w+\")?": (
        r"\g<0> (in Python)"
    ),
}
_DATES = re.compile(r"""jaxcr\.read\(\.\.\., dates=\{['"](.*?)['"]: '(.*?)'\}\)""")


def in_flags(message: str) -> str:
    message = _DATES.sub(lambda x: f"--dates {shlex.quote(f'{x[1]}={x[2]}')}", message)
    for keyword, flag in _REWORDINGS.items():
        message = re.sub(keyword, flag, message)
    return message
