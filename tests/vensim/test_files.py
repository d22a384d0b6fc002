"""The modeller's other files, and the commands `simulate` and `compare`."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import epiloop
from epiloop import InputError

MODEL = """Rgn: North, South
sex: f, m
seen[Rgn,sex] :RAW:
k[Rgn] = 1, 2
fixed == 3
shape((0,0),(10,10))
s[Rgn] = INTEG(k[Rgn], 0)
y = shape(Time)
sd = 2
TIME STEP = 0.5
SAVEPER = 1
FINAL TIME = 4"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.dat", "seen[North, f] / a note\n1 1.5 a remark\nother\n1 2\nSEEN[north,f]\n3\t-4\n"),
        ("a.tab", "Time\t1\t2\t3\nseen[North,f]\t1.5\t:NA:\t-4\nother\tx\n"),
        ("a.csv", "Time,1,2,3\nseen[North,f],1.5,,-4\n"),
        ("a.csv", "Time,,,1,2,3\nseen,North,f,9,9,9\nseen,North,f,1.5,#VALUE!,-4\n"),
        ("a.tab", "field\tiso\tsex\t1\t2\t3\nseen\tNorth\tf\t1.5\t\t-4\n"),
        ("a.csv", 'A title\n\nTime,"seen[North,f]"\n1,1.5\n2,NA\n3,-4\n'),
        ("a.csv", "Time;seen[North,f]\n3;-4\n1;1,5\n"),
        ("a.csv", "Rgn,sex,time,seen\nNorth,f,1,1.5\nSouth,f,1,7\nNorth,f,3,-4\n"),
        ("a.csv", "Rgn,sex,Time (Day),seen\nNorth,f,1,1.5\nNA,f,1,7\nNORTH ,f,3,-4\n"),
        ("a.csv", "seen,North,f,1,1.5\nseen,North,f,3,-4\n"),
        ("a.csv", "variable,Rgn,sex,time,value\nseen,North,f,1,1.5\nseen,North,f,3,-4\n"),
    ],
)
def test_data_in_each_form(run, write, name, text):
    table = run(MODEL, data=write(name, text))
    assert table["seen[North,f]"].dropna().to_dict() == {1: 1.5, 3: -4}


def test_beside_decimal_commas_a_point_parts_thousands(run, write):
    table = run(MODEL, data=write("a.csv", "Time;seen[North,f]\n1;1.200\n3;1,5\n"))
    assert table["seen[North,f]"].dropna().to_dict() == {1: 1200, 3: 1.5}


def test_a_spreadsheet_and_later_files(run, write, tmp_path):
    book = openpyxl.Workbook()
    for row in (["Time", 1, 3], ["seen[North,f]", 1.5, -4], ["k[North]", 50, 50]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = run(MODEL, data=[write("a.dat", "seen[North,f]\n2 9\n"), tmp_path / "a.xlsx"])
    assert table["seen[North,f]"].dropna().to_dict() == {1: 1.5, 3: -4}
    assert table["k[North]"][0] == 1


@pytest.mark.parametrize(
    ("option", "name", "text", "words"),
    [
        ("data", "a.csv", "Time,1\nseen[North,f],12 cases\n", "'12 cases' at time 1"),
        ("data", "a.csv", "Time,seen[North,f]\n2020-01-01,1\n", "is no time"),
        ("data", "a.csv", "Time,seen[North,f]\n1,1\n1,2\n", "two values at time 1"),
        ("data", "a.csv", "Time,,2\nseen[North,f],1,2\n", "value 1 under no time"),
        ("data", "a.csv", "Time,1,2\nseen[North,f],1,200,1,500\n", "after the last time"),
        ("data", "a.csv", "seen,North,f,1,1,200\nseen,North,f,2,7\n", "several values at time 1"),
        ("data", "a.csv", "seen,North,f,1,1\nseen,North,f,2a,7\n", "'2a' is no time"),
        ("data", "a.csv", ",Week,seen[North,f]\n0,2,1\n1,3,7\n", "first column or in 'week'"),
        ("data", "a.dat", "seen[North,f]\n1 1\n1,5 7\n2 3\n", "line 3: '1,5' is no time"),
        ("data", "a.vdf", "", "Export Dataset"),
        ("params", "a.cin", "k[North] = 1\nkk = 2", "line 2: Unknown variable 'kk'"),
        ("params", "a.cin", "s[North] = 1", "no constant"),
        ("params", "a.cin", "fixed = 1", "no constant"),
        ("params", "a.cin", "k[Rgn] = 1,2,3", "3 numbers for 2"),
        ("params", "a.out", "0 <= sd = big <= 3", "line 1: expected"),
    ],
)
def test_a_bad_file_is_located(run, write, option, name, text, words):
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        run(MODEL, **{option: write(name, text)})


def test_later_changes_win(run, write):
    first = write("a.cin", "K[Rgn] = 3,\n4\nshape(0,10,\n0,20)\nFINAL_TIME=2\nsd=1")
    second = write("b.out", ":COMSYS done\n0 <= k[South] = 5  <= 9\nsd = 7 <= 8")
    last = run(MODEL, params=[first, second], set={"sd": 6}).iloc[-1]
    assert list(last[["s[North]", "s[South]", "y", "sd"]]) == [6, 10, 4, 6]


X, Y = np.array([1.0, 3.0]), np.array([2.0, 7.0])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("*C\ns[North]/0.5", -(((X - Y) / 2) ** 2).sum()),
        ("*CG\ns[North]/sd", stats.norm.logpdf(Y, X, 2).sum() + np.log(2 * np.pi)),
        ("*CK\ns[North]|seen[North,f]/4", stats.norm.logpdf(Y, X, 2).sum() + np.log(2 * np.pi)),
        ("*CGL\ns[North]/1", -(np.log(Y / X) ** 2).sum() / 2),
        ("*CR\ns[North]/sd", stats.laplace.logpdf(Y, X, 2).sum() + 2 * np.log(2)),
        ("*CY\ns[North]/sd", stats.cauchy.logpdf(Y, X, 2).sum() + 2 * np.log(np.pi)),
        ("*CO\ns[North]/1", stats.poisson.logpmf(Y, X).sum()),
        ("*Policy\nk[Rgn]/2", 2 * 3 * 4.5),
        ("*PF\ns[Rgn]/k[Rgn]\n*PLI\nsd/-1", 4 + 16 - np.log(2)),
    ],
)
def test_each_kind_of_payoff(mdl, write, text, value):
    data = write("a.csv", "Time,1,3\ns[North],2,7\nseen[North,f],2,7\n")
    found = epiloop.compare_vensim(mdl(MODEL), data=data, payoff=write("a.vpd", text))
    assert found.payoff == pytest.approx(value)


def test_an_element_with_no_data_is_named(mdl, write, caplog):
    data = write("a.csv", "Time,1,3\ns[North],2,7\ns[Suoth],2,7\n")
    epiloop.compare_vensim(mdl(MODEL), data=data, payoff=write("a.vpd", "*CG\ns[Rgn]/1"))
    assert "leaves out s[South], for want of data" in caplog.text


def test_the_commands(cli, mdl, write, tmp_path):
    path, out = mdl(MODEL + '\n"=1+1" = 2 * s[South]'), tmp_path / "run.csv"
    assert cli("simulate", path, "--variables", 's[Rgn],k,"=1+1"', "--out", out).status == 0
    assert list(pd.read_csv(out)) == [
        "Time",
        "s[North]",
        "s[South]",
        "k[North]",
        "k[South]",
        '"=1+1"',
    ]
    assert (
        cli(
            "simulate", path, "--variables", write("a.lst", "y\n"), "--out", tmp_path / "y.csv"
        ).status
        == 0
    )
    assert list(pd.read_csv(tmp_path / "y.csv")["y"]) == [0, 1, 2, 3, 4]
    assert cli("compare", path, "--against", out).status == 0

    payoff = "--payoff", write("a.vpd", "*P\nk[North]/1"), "--policy-payoff", "sum"
    result = cli("compare", path, "--against", out, "--set", "k[South]=2.1", *payoff)
    assert result.status == 1
    assert "first k[South] at time 0: 2.1 here, 2 saved" in result.out
    assert result.out.splitlines()[-1] == "Payoff: 9"
    assert "--until is not for" in cli("simulate", path, "--until", "5", "--out", out).err
