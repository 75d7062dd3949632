"""Dates as browsers and spreadsheets write them in other languages."""

import re
import unicodedata

_MONTHS = [
    names.split()
    for names in (
        "january janvier enero gennaio janeiro januari tammikuuta stycznia ledna január ianuarie "
        "ocak ιανουαρίου января січня jänner",
        "february février febrero febbraio fevereiro februari helmikuuta lutego února február "
        "februarie şubat φεβρουαρίου февраля лютого",
        "march märz mrz mars marzo março maart mrt marts maaliskuuta marca března március martie "
        "μαρτίου марта березня maret",
        "april avril abril aprile huhtikuuta kwietnia dubna április aprilie nisan απριλίου апреля "
        "квітня",
        "mayo maggio maio mei toukokuuta maja května május mayıs μαΐου мая травня",
        "june juin junio giugno junho kesäkuuta czerwca června čvn június iunie haziran ιουνίου "
        "июня червня",
        "july juillet julio luglio julho heinäkuuta lipca července čvc július iulie temmuz ιουλίου "
        "июля липня",
        "august août agosto augustus augusti elokuuta sierpnia srpna augusztus ağustos αυγούστου "
        "августа серпня agustus",
        "september septembre septiembre settembre setembro syyskuuta września září szeptember "
        "septembrie eylül σεπτεμβρίου сентября вересня",
        "october oktober octobre octubre ottobre outubro lokakuuta października října október "
        "octombrie ekim οκτωβρίου октября жовтня",
        "november novembre noviembre novembro marraskuuta listopada listopadu noiembrie kasım "
        "νοεμβρίου ноября листопада",
        "december dezember décembre diciembre dicembre dezembro desember joulukuuta grudnia "
        "prosince decembrie aralık δεκεμβρίου декабря грудня",
    )
]
"""The names inside a date in twenty languages, from Unicode's CLDR. Short ones are their starts."""

_WORD = r"[^\W\d_]"
_AFTERNOON, _MORNING = "下午|午後|오후", "上午|午前|오전"
_CLOCK = rf"""(?:[ ,]*(?:(?!GMT|UTC|{_AFTERNOON}|{_MORNING}){_WORD}{{1,4}}\.?\ ){{0,2}}
    (?P<zone>(?:GMT|UTC)(?:[+-]\d\d?(?::\d\d)?)?\ )?(?P<half>{_AFTERNOON}|{_MORNING})?\ ?
    (?P<hour>\d\d?)(?::|\ ?h\ ?|\.(?=\d\d\ (?:GMT|UTC)))(?P<minute>\d\d(?::\d\d)?)
    (?:\ Uhr|\ h\b)?)?"""
"""A time, after such words as "à", "um" or "a las"."""

_DATES = [
    re.compile(form + _CLOCK, re.VERBOSE)
    for form in (
        rf"""(?<![\d.:/-])(?P<day>\d\d?)(?:\.|er|o)?[ -](?:de\ )?(?P<month>{_WORD}{{3,}})\.?,?[ -]
        (?:del?\ )?(?P<year>\d{{4}}|\d\d(?!,?\ \d{{4}}))(?![\d:]|\.\d)""",
        rf"(?P<year>\d{{4}})\.\ (?P<month>{_WORD}{{3,}})\.?\ (?P<day>\d\d?)\.",
        r"(?P<year>\d{4})[年년]\ ?(?P<month>\d\d?)[月월]\ ?(?P<day>\d\d?)[日일]",
    )
]


def with_iso_dates(text: str) -> str:
    """Such as "2025-03-03 15:55 UTC-5" for "3 mars 2025 à 15:55 UTC−5"."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    for form in _DATES:
        text = form.sub(_iso, text)
    return text


def _iso(found: re.Match[str]) -> str:
    if (month := _month(found["month"].lower())) is None:
        return found[0]
    year = full_year(int(found["year"]))
    parts = [f" {year}-{month:02}-{int(found['day']):02}"]
    if found["hour"]:
        parts.append(f"{found['hour']}:{found['minute']}")
    if found["half"]:
        parts.append("PM" if found["half"] in _AFTERNOON else "AM")
    return " ".join([*parts, found["zone"].strip()] if found["zone"] else parts)


def full_year(year: int) -> int:
    """Two digits stand for 1970 to 2069."""
    if year >= 100:
        return year
    return year + (2000 if year < 70 else 1900)


def _month(word: str) -> int | None:
    if word.isdecimal():
        return int(word)
    if word == "mar":  # also the start of Finland's November
        return 3
    fitting = [n for n, names in enumerate(_MONTHS, 1) if any(x.startswith(word) for x in names)]
    return fitting[0] if len(fitting) == 1 else None
