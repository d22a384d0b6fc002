"""However a table was saved, it gives the clean file's result or a message naming the cause."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from epiloop.data_pipeline.errors import InputError
from epiloop.data_pipeline.reading import decoding
from epiloop.data_pipeline.reading.toml import parse_toml


def dated(frame, pattern):
    return frame.assign(date=pd.to_datetime(frame["date"]).dt.strftime(pattern))


def grouped(frame, mark):
    return frame.assign(
        **{c: frame[c].map("{:,}".format).str.replace(",", mark) for c in ("tests", "population")}
    )


def text(frame, **options):
    return frame.to_csv(index=False, **options)


SAVED = {
    "utf-16 tabs": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-le"),
    "cp1252": lambda f: text(f).encode("cp1252"),
    "mac roman": lambda f: text(f, lineterminator="\r").encode("mac_roman"),
    "dos": lambda f: text(f).encode("cp850"),
    "stray byte": lambda f: text(f).encode().replace("ô".encode(), b"\xf4", 1),
    "gzip": lambda f: gzip.compress(text(f).encode("utf-8-sig")),
    "bars": lambda f: text(f, sep="|"),
    "quoted": lambda f: text(f, quoting=1),
    "titles": lambda f: (
        f'sep=,\n"Cases" by day\nCountry:,CIV\n\n{text(f)}\n,,,\nSource: ministry, 2020\n'
    ),
    "units and total": lambda f: text(f).replace("\n", "\n,,n,n,n,n\n", 1) + "Total,,15771,357,,\n",
    "two exports joined": lambda f: text(f[:9]) + text(f[9:]),
    "capitals": lambda f: text(f).upper(),
    "shuffled": lambda f: text(f.sample(frac=1, random_state=0).iloc[:, ::-1]),
    "decimal commas": lambda f: text(f.astype({"cases": float}), sep=";", decimal=","),
    **{f"thousands {m!r}": lambda f, m=m: text(grouped(f, m), sep=";") for m in ".,'\u202f"},
    **{
        pattern: lambda f, pattern=pattern: text(dated(f, pattern))
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y%m%d", "%d%m%Y"),
            *("%y%m%d", "%d%b%Y", "%d-%b-%y", "%A, %B %d, %Y", "%Y-%m-%dT23:00:00-05:00"),
        )
    },
    "serial dates": lambda f: text(f.assign(date=np.arange(44081, 44109))),
    "german months": lambda f: text(dated(f, "%d. %b %Y")).replace("Oct", "Oktober"),
    "spanish months": lambda f: text(dated(f, "%d de %b de %Y")).replace("Sep", "septiembre"),
}


@pytest.fixture
def clean(cases):
    return pd.read_csv(cases / "clean.csv")


@pytest.fixture(scope="module")
def right(cases, unsmoothed, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPILOOP_DATA", str(tmp_path_factory.mktemp("no-data-sets")))
        return unsmoothed(cases / "clean.csv")


def assert_same(panel, right):
    assert panel.series.equals(right.series)
    assert panel.constants["population"].equals(right.constants["population"])


@pytest.mark.parametrize("way", SAVED)
def test_same_result(clean, right, save, unsmoothed, way):
    assert_same(unsmoothed(save(SAVED[way](clean))), right)


def test_workbooks_archives_and_frames(clean, right, tmp_path, unsmoothed, caplog):
    typed = clean.assign(date=pd.to_datetime(clean["date"]))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["x"], "Us": ["y"]}).to_excel(book, sheet_name="Notes", index=False)
        typed.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    with zipfile.ZipFile(tmp_path / "download", "w") as archive:
        archive.writestr("README.txt", "Daily counts.")
        archive.write(tmp_path / "book.xlsx", "inner/book.xlsx")
    frame = typed.convert_dtypes().set_index(["region", "date"])
    for data in (tmp_path / "book.xlsx", tmp_path / "download", frame):
        assert_same(unsmoothed(data), right)
    assert "Skipped: download/README.txt" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message", "option"),
    [
        (lambda f: text(dated(f[:6], "%d/%m/%Y")), "--date-order dmy", {"date_order": "dmy"}),
        (
            lambda f: text(
                grouped(f[:6], ".").assign(population=10**7, cases=[3, 1] * 3, deaths=0)
            ),
            "--decimal",
            {"decimal": ","},
        ),
        (
            lambda f: text(f[:6].assign(region="極掠表")).encode("cp932"),
            "--encoding",
            {"encoding": "cp932"},
        ),
        (
            lambda f: text(f[:6].rename(columns={"cases": "Zahl"})),
            "Zahl, add --column cases=",
            {"columns": {"cases": "zahl"}},
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    tidy, save, unsmoothed, spoil, message, option
):
    path = save(spoil(tidy))
    with pytest.raises(InputError, match=message):
        unsmoothed(path)
    panel = unsmoothed(path, **option)
    assert panel.series["tests"].values[0].tolist() == tidy["tests"][:6].tolist()
    assert panel.dates[0] == pd.Timestamp("2020-09-07")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",444,", ",many,", "line 3, column 'cases': 'many' is not a number"),
        (",444,", ",inf,", "'inf' is not a number"),
        (",444,", ",4,44,", "line 3 has 7 cells"),
        (",444,", ',"444,', "line 3: a quote is out of place"),
        ("2020-09-08", "2020-09-31", "line 3, column 'date': '2020-09-31' is not a date"),
        ("2020-09-08", "", "line 3, column 'date': the date is missing"),
        ("2020-09-08", "2002-09-08", r"2002-09-08 \(Northland\).*limit of 10 years"),
        ("\nNorthland", "\n", "line 2, column 'region': the region is missing"),
        ("26378275", "-5", "line 2, column 'population'.*must be above 0"),
        ("population", "people", "Northland: no population"),
        ("deaths", "Cases", "two different columns named 'Cases'"),
    ],
)
def test_faults_are_located(tidy, save, unsmoothed, old, new, message):
    with pytest.raises(InputError, match=message):
        unsmoothed(save(text(tidy).replace(old, new, 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"region,date,cases\n", "no rows"),
        (b"\x89PNG" + bytes(range(256)), "not text"),
        (gzip.compress(b"region,date,cases\n" * 99)[:-9], "damaged or incomplete"),
        (b"PK\x03\x04 and no more", "damaged or incomplete"),
    ],
    ids=["empty", "header", "image", "gzip", "zip"],
)
def test_files_without_data(save, unsmoothed, content, message):
    with pytest.raises(InputError, match=message):
        unsmoothed(save(content))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Île-de-France", "São Paulo", "Baden-Württemberg"]),
        ("cp1251", ["Москва", "Свердловская область", "Республика Татарстан", "Пермский край"]),
        ("cp1250", ["Łódzkie", "Śląskie", "Małopolskie", "Świętokrzyskie"]),
        ("gbk", ["北京市", "上海市", "广东省", "湖北省"]),
        ("cp932", ["東京都", "大阪府", "北海道", "神奈川県"]),
        ("cp949", ["서울특별시", "부산광역시", "경기도", "강원도"]),
    ],
)
def test_real_place_names_reveal_their_code_page(tidy, save, unsmoothed, encoding, names):
    table = pd.concat([tidy.assign(region=name) for name in names])
    assert unsmoothed(save(table, encoding=encoding)).regions == sorted(names)


def test_limits(tidy, save, unsmoothed, monkeypatch):
    many = tidy.iloc[np.zeros(5001, int)].assign(region=[f"Ward {n}" for n in range(5001)])
    with pytest.raises(InputError, match="5,001 regions"):
        unsmoothed(many)
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        unsmoothed(save(gzip.compress(text(tidy).encode())))


def test_a_compression_bomb_and_an_endless_line_are_refused(tidy, save, unsmoothed):
    bomb = gzip.compress(text(tidy).encode()) + gzip.compress(b"a,2020-09-07,1\n" * 10**5) * 1200
    with pytest.raises(InputError, match="100 times its own size"):
        unsmoothed(save(bomb))
    for size, message in ((2_000_000, "line 3 is longer"), (200_000, "line 3: a cell is longer")):
        with pytest.raises(InputError, match=message):
            unsmoothed(save(text(tidy).replace(",444,", f",{'4' * size},")))


@pytest.mark.parametrize(
    "nested", ["a = " + "[" * 5000 + "]" * 5000, "a" + ".a" * 5000 + " = 1"], ids=["lists", "keys"]
)
def test_deeply_nested_toml_is_refused(nested):
    with pytest.raises(InputError, match=r"mine\.toml has tables or lists nested"):
        parse_toml(nested, "mine.toml")


def test_a_number_with_an_exponent_has_no_thousands(tidy, save, unsmoothed):
    cases = 1000 + tidy["cases"]
    panel = unsmoothed(save(tidy.assign(cases=cases.map("{:.3E}".format))))
    assert panel.series["cases"].sum() == cases.sum()
