import csv
import datetime
import json

import openpyxl
import pytest

import jaxtree as jt
from jaxtree.io.files import replacing

CLEAN = """id,right,spot,strike,maturity,vol,rate,client
a,call,1250.5,1200,1,0.2,0.05,Müller
b,put,100,105.25,0.2,0.255,-0.01,Zoë
"""
DATED = """id,right,spot,strike,expiry,valuation date,vol,rate
a,call,1250.5,1200,{},{},0.2,0.05
b,put,100,105.25,{},{},0.255,-0.01
"""
GERMAN = """Bewertung Optionen;;
Stand: heute

 ID ;Type;Spot;Strike;Maturity;Vol (%);RATE;client
a;C;1.250,50;1.200;1;20;5 %;Müller
;;;;;;;
b;Put;100;105,25;0,2;25,5;−1%;Zoë
"""
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "german": GERMAN.encode(),
    "money": CLEAN.replace("1250.5", '"$1,250.50"').replace(",0.2,0.05", ",20%,5%").encode(),
    "iso dates": DATED.format("2026-01-02", "2025-01-02", "20250316", "2 Jan 2025").encode(),
    "day first": DATED.format("02/01/2026", "02/01/25", "16/03/2025", "45659").encode(),
    "month first": DATED.format("1/2/2026", "1/2/2025", "3/16/2025", "1/2/2025 0:00").encode(),
}


@pytest.fixture
def book(command, tmp_path):
    def run(content, *flags, name="book.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return command("price", path, *flags)

    return run


def assert_clean_prices(out):
    call = jt.price(jt.Option(jt.Call(1200), 1), jt.BlackScholes(1250.5, 0.2, 0.05))
    put = jt.price(jt.Option(jt.Put(105.25), 0.2), jt.BlackScholes(100, 0.255, -0.01))
    got = {result["id"]: result["price"] for result in json.loads(out)}
    assert got == pytest.approx({"a": float(call), "b": float(put)}, rel=1e-13)


@pytest.mark.parametrize("form", SAVED)
def test_books_as_people_save_them(book, form):
    code, out, _ = book(SAVED[form], "--json")
    assert code == 0
    assert_clean_prices(out)


def test_a_workbook_in_and_out(command, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    sheet = workbook.create_sheet()
    sheet.append(["Positions"])
    sheet.append(["ID", "Right", "Spot", "Strike", "Maturity", "Vol", "Rate", "Note"])
    sheet.append(["a", "C", 1250.5, 1200, datetime.datetime(2026, 1, 2), 0.2, 0.05, "=1+1"])
    sheet.append(["b", "P", 100, "105.25", 0.2, "25.5%", -0.01])
    sheet["H3"].data_type = "s"
    workbook.save(tmp_path / "in.xlsx")
    flags = "--date", "2025-01-02", "--json", "-o", tmp_path / "out.xlsx"
    assert_clean_prices(command("price", tmp_path / "in.xlsx", *flags)[1])
    note = openpyxl.load_workbook(tmp_path / "out.xlsx").active["H2"]
    assert (note.value, note.data_type) == ("=1+1", "s")


def test_a_mixed_book_keeps_its_rows_and_columns(book, tmp_path):
    text = """price,right,spot,strike,maturity,vol,quote,note
1,call,100,100,1,0.2,7.965567455405804,=cmd()
2,put,100,100,1,20,,-5

3,call,-4,100,1,0.2,8,"two
lines"
4,put,100,100,1,,7.965567455405804,\x1b[31m
5,call,100,90,1,0.2,5,
6,call,100,90,1,0.2,5,one,too many
"""
    code, _, err = book(text, "--greeks", "-o", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert code == 1 and err.count("line ") == 3 and "assumed European exercise, rate 0" in err
    assert [row["price"] for row in rows] == list("123456")
    assert [row["note"] for row in rows[:3]] == ["'=cmd()", "-5", "two\nlines"]
    assert rows[1]["status"].startswith("line 3: vol is 20") and "20%" in rows[1]["status"]
    assert rows[2]["status"].startswith("line 5: spot is -4")
    assert rows[5]["status"].startswith("line 9: the row has more cells")
    for row in (rows[0], rows[3]):
        got = [float(row[key]) for key in ("jaxtree_price", "implied_vol", "vega")]
        assert got == pytest.approx([7.965567455, 0.2, 39.69525475])
    assert (rows[4]["status"], rows[4]["implied_vol_status"]) == ("ok", "too low")


def test_text_stays_text_in_the_terminal(book):
    out = book(CLEAN.replace("\na,", "\n[red]\x1b[2Ja,"))[1]
    assert "[red]\\x1b[2Ja" in out and "\x1b" not in out


AMBIGUOUS_DATES = DATED.format("01/02/2026", "01/02/2025", "03/04/2025", "01/02/2025")


@pytest.mark.parametrize(
    ("text", "message", "flags"),
    [
        (AMBIGUOUS_DATES, "--day-first or --month-first", ["--day-first"]),
        ("right;spot;strike;maturity;vol\ncall;1,250;1200;1;20%", "--decimal", ["--decimal", "."]),
        (CLEAN.replace("spot", "px"), "no column for spot", ["--columns", "spot=px"]),
        (CLEAN.replace("client", "Spot"), "both give spot", ["--columns", "spot=3"]),
        (CLEAN.replace("client", "div_yeild"), "looks like 'div_yield'", None),
        (CLEAN.replace("Müller", '"Müller'), "line 2: a quotation mark", None),
        (b"PK\x03\x04 not a workbook", "not a readable xlsx", None),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file", None),
        ("", "is empty", None),
    ],
)
def test_what_cannot_be_read_is_explained(book, text, message, flags):
    code, out, err = book(text)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err
    if flags:
        assert book(text, *flags)[0] == 0


def test_an_output_is_replaced_whole_or_not_at_all(book, tmp_path):
    assert "it is the input" in book(CLEAN, "-o", tmp_path / "book.csv")[2]
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "book.csv") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == [CLEAN]
