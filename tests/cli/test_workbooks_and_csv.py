import numpy as np
import openpyxl
import pytest
from problems import WAITS


@pytest.fixture
def book(tmp_path):
    sheets = {
        "Waits": [["wait"], *([wait] for wait in WAITS)],
        "demography": [["year", "population", "birth_rate"], [2000, 5, 0], [2002, 5, 0]],
    }
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")


def test_from_a_sheet_to_a_table_of_draws(nabc, book):
    nabc("fit exponential book.xlsx").assert_refused("sheets 'Waits', 'demography', so choose one with --sheet")
    fit = nabc("fit exponential book.xlsx --sheet waits --draws 200 --out draws.csv --json").json
    draws = np.genfromtxt("draws.csv", delimiter=",", names=True)["scale"]
    assert (fit["n_observed"], fit["draws"]) == (len(WAITS), len(draws))
    assert draws.mean() == pytest.approx(fit["parameters"]["scale"]["mean"])
    nabc("report draws.csv").assert_refused("holds only the draws")


def test_a_side_table_is_the_sheet_of_its_name(nabc, book):
    line = "simulate influenza --size 7 --table {}=book.xlsx"
    nabc(line.format("demography")).assert_refused("one row for each year")
    nabc(line.format("attack_rates")).assert_refused("no sheet 'attack_rates'")
