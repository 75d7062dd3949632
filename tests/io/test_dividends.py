import datetime

import pytest

import jaxtree as jt

FEBRUARY, MAY = datetime.date(2026, 2, 5), datetime.date(2026, 5, 7)


@pytest.fixture
def file(tmp_path):
    def write(name, *rows):
        (tmp_path / name).write_text("\n".join(["ex_date,amount", *rows]))
        return tmp_path / name

    return write


def test_a_header_alone_is_no_dividends_and_says_so(file):
    with pytest.warns(UserWarning, match=r"paid\.csv has a header and no dividends"):
        assert jt.read_dividends(file("paid.csv")) == []


def test_several_files_add_up_as_one_does(file):
    regular = file("regular.csv", f"{FEBRUARY},0.5", f"{MAY},0.5")
    special = file("special.csv", f"{MAY},2")
    assert jt.read_dividends([regular, special]) == [(FEBRUARY, 0.5), (MAY, 2.5)]


def test_files_that_overlap_do_not_pay_twice(file):
    older, newer = file("older.csv", f"{FEBRUARY},0.5"), file("newer.csv", f"{FEBRUARY},0.5")
    with pytest.raises(ValueError, match=r"newer\.csv, line 2: 0\.5 on 2026-02-05 is given twice"):
        jt.read_dividends([older, newer])
