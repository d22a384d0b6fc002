"""Country names and codes. Countries are keyed by ISO 3166 alpha-3 code."""

import gettext
import re
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache

import pycountry

KOSOVO = "XKX"  # not in ISO 3166; this is the code that the World Bank and the EU use

# Usual names that ISO 3166 lacks, the authors' abbreviations among them.
_ALIASES = {
    "ARE": ["UAE"],
    "ATG": ["Antigua"],
    "BES": ["Bonaire Sint Eustatius and Saba", "Caribbean Netherlands"],
    "BIH": ["Bosnia"],
    "BLM": ["Saint Barts"],
    "BRN": ["Brunei"],
    "CAF": ["CAR"],
    "CIV": ["Ivory Coast"],
    "COD": [
        "DRC",
        "DR Congo",
        "Democratic Republic of Congo",
        "Congo (Kinshasa)",
        "Congo, Dem. Rep.",
    ],
    "COG": ["Congo Republic", "Congo (Brazzaville)", "Congo, Rep."],
    "CPV": ["Cape Verde"],
    "EGY": ["Egypt, Arab Rep."],
    "FLK": ["Falkland Islands"],
    "FRO": ["Faeroe Islands"],
    "FSM": ["Micronesia", "Micronesia (country)", "Micronesia, Fed. Sts."],
    "GBR": ["UK", "Great Britain", "Britain"],
    "HKG": ["Hong Kong SAR", "Hong Kong SAR, China", "China, Hong Kong SAR"],
    "IRN": ["Iran, Islamic Rep."],
    "KNA": ["Saint Kitts"],
    "KOR": ["Korea, South", "Republic of Korea", "Korea, Rep.", "Korea", "S. Korea"],
    "LAO": ["Lao PDR"],
    "MAC": ["Macau", "Macao SAR, China", "China, Macao SAR"],
    "MAF": ["Saint Martin"],
    "MKD": ["Macedonia"],
    "MMR": ["Burma"],
    "MNP": ["Northern Mariana Islands (Commonwealth of the)"],
    "NLD": ["Holland", "Netherlands (Kingdom of the)"],
    "PCN": ["Pitcairn Islands"],
    "PNG": ["New Guinea"],
    "PRK": ["Korea, North", "Korea, Dem. People's Rep."],
    "PSE": [
        "Palestine",
        "State of Palestine",
        "West Bank and Gaza",
        "occupied Palestinian territory",
        "occupied Palestinian territory, including east Jerusalem",
    ],
    "RUS": ["Russia"],
    "SHN": ["Saint Helena"],
    "STP": ["Sao Tome"],
    "SWZ": ["Swaziland"],
    "SXM": ["Sint Maarten"],
    "TLS": ["East Timor", "Timor"],
    "TTO": ["Trinidad"],
    "TUR": ["Turkey"],
    "USA": ["US", "USA"],
    "VAT": ["Vatican", "Vatican City", "Holy See"],
    "VCT": ["Grenadines"],
    "VEN": ["Venezuela, RB"],
    "VIR": ["United States Virgin Islands", "US Virgin Islands"],
    "YEM": ["Yemen, Rep."],
    KOSOVO: ["Kosovo"],
}
_SHORT_NAMES = {
    "BRN": "Brunei",
    "COD": "DR Congo",
    "FSM": "Micronesia",
    "PSE": "Palestine",
    "RUS": "Russia",
    "VAT": "Vatican",
    KOSOVO: "Kosovo",
}
# Where the authors' name is not the short name with its spaces taken out.
_VENSIM_NAMES = {
    "ARE": "UAE",
    "ATG": "Antigua",
    "BIH": "Bosnia",
    "CAF": "CAR",
    "CIV": "IvoryCoast",
    "COD": "DRC",
    "COG": "CongoRepublic",
    "CZE": "CzechRepublic",
    "GBR": "UK",
    "KNA": "SaintKitts",
    "MAC": "Macau",
    "PNG": "NewGuinea",
    "STP": "SaoTome",
    "TLS": "EastTimor",
    "TTO": "Trinidad",
    "TUR": "Turkey",
    "USA": "USA",
    "VCT": "Grenadines",
}
_LANGUAGES = ("de", "es", "fr", "it", "nl", "pt")


@lru_cache(maxsize=16_384)
def fold(text: str) -> str:
    """Reduce text to its letters and digits, without case or accents."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(character for character in decomposed if character.isalnum())


def _name_key(name: str) -> str:
    name = re.sub(r"\[\d+\]|\b(the|and)\b", "", name.casefold().replace("_", " "))
    return fold(re.sub(r"\bst\b", "saint", name))


@cache
def _iso_names() -> list[tuple[str, str]]:
    return [
        (name, country.alpha_3)
        for country in pycountry.countries
        for field in ("name", "official_name", "common_name")
        if (name := dict(country).get(field))
    ]


@cache
def _names() -> dict[str, str]:
    pairs = _iso_names() + [(name, code) for code, names in _ALIASES.items() for name in names]
    return {key(name): code for name, code in pairs for key in (_name_key, fold)}


@cache
def _translated_names() -> dict[str, str]:
    names: dict[str, str] = {}
    for language in _LANGUAGES:
        words = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True)
        names |= {_name_key(words.gettext(name)): code for name, code in _iso_names()}
    return names


@cache
def _codes() -> dict[str, str]:
    codes = dict.fromkeys((KOSOVO, "XK", "RKS", "OWID_KOS"), KOSOVO)
    for country in pycountry.countries:
        codes[country.alpha_2] = codes[country.alpha_3] = country.alpha_3
    return codes


def country_by_name(name: str) -> str | None:
    """Return the key of the country with this English name, if there is one."""
    return _names().get(_name_key(name))


def country_by_code(code: str) -> str | None:
    """Return the key of the country with this two- or three-letter code, if there is one."""
    return _codes().get(code.strip().upper())


def country_key(text: str) -> str | None:
    """Return the key for a country's name or code. Ask only where `text` should be a country."""
    return (
        country_by_name(text) or country_by_code(text) or _translated_names().get(_name_key(text))
    )


def country_of_subdivision(code: str) -> str:
    """Return the key of the country that has this ISO 3166-2 code among its parts, or else ""."""
    found = pycountry.subdivisions.get(code=code) if "-" in code else None
    return (country_by_code(found.country_code) or "") if found else ""


def country_name(key: str) -> str:
    """Return the short English name of the country with this key."""
    if key in _SHORT_NAMES:
        return _SHORT_NAMES[key]
    country = dict(pycountry.countries.lookup(key))
    return country.get("common_name") or country["name"]


def other_names(key: str) -> list[str]:
    """Return the English names and the codes by which `country_key` knows a country."""
    pairs = (*_iso_names(), *_codes().items())
    return [*(name for name, code in pairs if code == key), *_ALIASES.get(key, ())]


def vensim_name(key: str) -> str:
    """Return the country's name as the authors write it, such as `SouthKorea`."""
    letters = unicodedata.normalize("NFKD", country_name(key))
    return _VENSIM_NAMES.get(key) or re.sub("[^A-Za-z]", "", letters)


@cache
def _place_names(language: str) -> frozenset[str]:
    """Return the names of all countries and their subdivisions, as ISO 3166 has them translated."""
    names = set()
    for part, places in (("1", pycountry.countries), ("2", pycountry.subdivisions)):
        words = gettext.translation(
            f"iso3166-{part}", pycountry.LOCALES_DIR, [language], fallback=True
        )
        names |= {x.casefold() for p in places for x in (p.name, words.gettext(p.name))}
    return frozenset(names)


@cache
def _place_spellings() -> frozenset[str]:
    names = frozenset().union(*map(_place_names, ("en", *_LANGUAGES)))
    return frozenset(fold(x) for name in names for x in (name, re.split(r"[,\[(]", name)[0])) - {""}


def is_place(name: str) -> bool:
    """Whether this is the name or code of a country, or of a subdivision of one."""
    if country_key(name) or pycountry.subdivisions.get(code=name.strip().upper()):
        return True
    return any(
        fold(part) in _place_spellings() for part in (name, *re.split("&| and |,", name)[:1])
    )


def count_places(names: Iterable[str], languages: Iterable[str]) -> int:
    """Return how many of `names` are countries or subdivisions, locally or in these languages."""
    known = frozenset().union(*map(_place_names, ("en", *languages)))
    # East Asian names may end in one character for "province" or "city".
    return sum(
        not known.isdisjoint((name, name[:-1])) for name in map(str.casefold, map(str.strip, names))
    )
