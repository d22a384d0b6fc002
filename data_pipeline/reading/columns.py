"""What a column's name says that it holds."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from epiloop.data_pipeline.places import fold
from epiloop.data_pipeline.reading import vocabulary as words
from epiloop.data_pipeline.schema import OBSERVED

INTERVENTIONS = tuple(f"intervention_{number}" for number in range(1, 9))
"""The columns of `Panel.constants` that hold the dates on which a region's measures changed."""
COUNTS = ("cases", "deaths", "tests")  # every panel has these
ALL_COUNTS = (*COUNTS, "admissions")
OBSERVED_FIELDS = {f"{form}{name}" for name in OBSERVED for form in ("", "total_")}
VACCINE_COUNTS = (
    "vaccinations",
    "people_vaccinated",
    "people_fully_vaccinated",
    "doses",
    "total_doses",
)
VACCINE_SHARES = ("share_first_dose", "share_fully_vaccinated")
SERIES = (
    *ALL_COUNTS,
    *(f"total_{name}" for name in ALL_COUNTS),
    *VACCINE_COUNTS,
    *VACCINE_SHARES,
    "boosters",
    "total_boosters",
    "stringency",
    "weather",
)
DATE_CONSTANTS = ("attention_date", "excess_from", "excess_until", *INTERVENTIONS)
NUMBER_CONSTANTS = (
    *("population", "area", "density", "beds_per_thousand", "beds_per_100k", "beds"),
    *("age_effect", "ifr", "median_age", "aged_65_older", "aged_70_older"),
    *("obesity", "chronic", "liver", "excess_deaths"),
)
MORTALITY = ("all_cause_deaths", "expected_deaths", "total_excess_deaths")
PLACES = ("county", "province", "region", "country", "iso_code", "code")

TIMES = ("date", "event_date", "report_date", "death_date", "start_date", "end_date")
COUNT_FIELDS = [f"{form}{name}" for name in ALL_COUNTS for form in ("", "total_")]
_EVIDENCE = (words.TIDY, words.SURVEYS, words.HOSPITALS, words.EXCESS, words.VARIANTS)
_OTHERS = [
    "rate_per_100k",
    "sites_reporting",
    "imported",
    *(field for layout in _EVIDENCE for field in layout),
]
FIELDS = tuple(dict.fromkeys([*words.NAMES, *SERIES, *_OTHERS]))
_ANY_EVIDENCE = "|".join(x for layout in _EVIDENCE for x in layout.values()).replace(" ", "|")

_ANY_NAME = "|".join(words.NAMES.values()).replace(" ", "|")
_RESCALED = (
    r"per|%|thousand|million|000|avg|average|mean|smooth|rate|week|\d.?d|mi\b|mile|ha\b|acre"
)
_SITE = "(hospitals?|sites?|facilit(y|ies)|labs?|laboratories|practices)"
_SITES = (
    f"{_SITE}(that)?report(ing|ed(?!.))|reporting{_SITE}|hosprep$|^(perc|percent|pct|share)reporting$|"
    "^reporting(share|coverage|percent|pct)$"
)
_UNIT = re.compile(rf"[(\[](?![^)\]]*({_RESCALED})).*[)\]]")  # a remark that changes nothing


def _count_field(name: str) -> tuple[str, int] | None:
    others = f"{words.TOTAL}|{words.NEW}|{words.LONGER}|{words.FILLER}"
    for count, counted in words.COUNTED.items():
        pattern = f"(?:{others})*(?:{counted})(?:{counted}|{others})*"
        if words.mentions(counted, name) and words.means(pattern, name):
            if says_longer(name):
                return count, 100
            if says_new(name):
                return count, 0
            return f"total_{count}" if _says(words.TOTAL, name) else count, len(name)
    return None


def _says(pattern: str, header: str) -> bool:
    """Whether a count's name has one of these words, apart from the word for what is counted."""
    counted = words.compiled("|".join(f"(?:{x})" for x in words.COUNTED.values()))
    rest = counted.sub(lambda word: "neu" if word[0].startswith("neu") else "", fold(header))
    return words.mentions(pattern, rest)


@lru_cache(maxsize=8192)
def _match(header: str) -> tuple[str, int] | None:
    """Return the field that a name stands for, and a rank that is lower if it fits better."""
    if "%" in header:
        found = _match(header.replace("%", ""))
        return found if found and found[0] in VACCINE_SHARES else None
    if len(header) > 80 or not re.search(r"[^\W\d]", header):
        return None
    for name in (fold(header), fold(_UNIT.sub("", header.lower()))):
        named = words.compiled(_ANY_NAME).fullmatch(name)
        for field, patterns in words.NAMES.items() if named else ():
            for rank, pattern in enumerate(patterns.split()):
                if words.compiled(pattern).fullmatch(name):
                    return field, rank
        if found := _count_field(name):
            return found
    return None


def says_new(header: str) -> bool:
    """Whether a count's name rules out that it is a running total."""
    return _says(words.NEW, header) or says_longer(header)


def says_longer(header: str) -> bool:
    """Whether a count's name says that it is for a week or a month."""
    return words.mentions(words.LONGER, header)


def says_sites_reporting(header: str) -> bool:
    """Whether a column has the share or the number of hospitals or other sites that reported."""
    return words.mentions(_SITES, header)


def says_imported(header: str) -> bool:
    """Whether a column has the imported cases among the new ones."""
    return words.means("(new|is)?imported(cases)?|casesimported|imports", header)


def is_known(header: str) -> bool:
    """Whether this is a usual name for some field."""
    return _match(header) is not None


@lru_cache(maxsize=8192)
def is_evidence(header: str) -> bool:
    """Whether some table of evidence has a column of this name."""
    return words.means(_ANY_EVIDENCE, header)


def count_field(header: str) -> str | None:
    """Return the count or running total that this is a usual name for, if any."""
    return found[0] if (found := _match(header)) and found[0] in COUNT_FIELDS else None


def is_worth_keeping(header: str) -> bool:
    """Whether `assign_fields` could find a use for this column."""
    if says_sites_reporting(header) or says_imported(header):
        return True
    return is_known(header) or any(re.fullmatch(p, fold(header)) for p in words.LOOSE.values())


def assign_fields(headers: Iterable[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Return each field's column: as `chosen` by the user, else by its name.

    Choosing the empty name for a field leaves that field unread.
    """
    by_name = {fold(header) or header: header for header in headers}
    fields = {
        f: by_name[key] for f, name in chosen.items() if (key := fold(name) or name) in by_name
    }
    # A chosen daily count also overrules a running total that happens to have a usual name.
    settled = {
        field.removeprefix("total_") for field in chosen if field in fields or not chosen[field]
    }
    if settled & {*VACCINE_COUNTS, *VACCINE_SHARES}:
        settled |= {*VACCINE_COUNTS, *VACCINE_SHARES}
    free = [header for header in by_name.values() if header not in fields.values()]
    matches = [(found, header) for header in free if (found := _match(header))]
    if any(field in VACCINE_COUNTS for (field, _), _ in matches):
        settled |= {*VACCINE_SHARES}
    for (field, _), header in sorted(
        matches, key=lambda match: (match[0], len(match[1]), match[1])
    ):
        if field.removeprefix("total_") not in settled:
            fields.setdefault(field, header)
    if fields.keys() & set(SERIES):
        for field, kinds in (
            ("date", {*TIMES, "day", "week", "month", "year"}),
            ("region", set(PLACES)),
        ):
            likely = [
                h for h in free if not is_known(h) and re.fullmatch(words.LOOSE[field], fold(h))
            ]
            if len(likely) == 1 and not fields.keys() & kinds:
                fields[field] = likely[0]
    return fields
