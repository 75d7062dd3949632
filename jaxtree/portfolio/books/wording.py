"""Messages name the command's flags. In Python they name keywords."""

import re

_PHRASES = {
    "--day-first or --month-first": "day_first=True or day_first=False",
    "--decimal . or --decimal ,": "decimal='.' or decimal=','",
    "name its --encoding": "name it with encoding=",
    "force=True (--force)": "force=True",
    "spot= or --spot": "spot=",
    "--market": "markets=",
    "--previous-date": "previous_date=",
    "jaxtree risk values": "read_portfolio values",
}
_FLAG = re.compile(
    r"(?<=[ (])--(columns|date|dividends|exercise|expiry|history|rate|root|scenarios|sheet|spot)\b"
    r"(?: \w+=\.\.\.)?"
)


def in_python(message: str) -> str:
    if "--" not in message:
        return message
    for phrase, python in _PHRASES.items():
        message = message.replace(phrase, python)
    return _FLAG.sub(r"\1=", message)
