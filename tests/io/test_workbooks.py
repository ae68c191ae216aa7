import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl.styles import Font

from qdm_ext import read_table

DAYS = pd.date_range("2001", periods=20)
RAIN = np.random.default_rng(0).gamma(0.6, 6, (DAYS.size, 2)).round(1)
LAST_COLUMN = 16_384


def gauges(first_row=1, first_column=1):
    book = openpyxl.Workbook()
    rows = [["date", "Moss", "Oslo"], *([day, *rain] for day, rain in zip(DAYS, RAIN, strict=True))]
    for j, row in enumerate(rows):
        for i, value in enumerate(row):
            book.active.cell(first_row + j, first_column + i, value)
    return book


@settings(max_examples=8)
@example(20_000, LAST_COLUMN, "x")
@example(20_000, 2, 7)
@example(1, LAST_COLUMN, "x")
@example(5, LAST_COLUMN, 7)
@given(st.integers(30, 20_000), st.integers(1, LAST_COLUMN), st.sampled_from(["x", " ", 7, None]))
def test_a_stray_cell_changes_nothing_and_takes_no_memory(tmp_path_factory, row, column, value):
    path = tmp_path_factory.mktemp("book") / "gauges.xlsx"
    book = gauges()
    book.active.cell(row, column, value).font = Font(bold=True)
    book.save(path)
    read_table(path)  # What is loaded on first use does not count.
    tracemalloc.start()
    try:
        found = read_table(path, name="pr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, RAIN)
    assert peak < 5e6


def test_a_stray_cell_in_the_last_corner_of_the_sheet(tmp_path):
    book = gauges()
    book.active["XFD1048576"] = 0
    book.save(tmp_path / "gauges.xlsx")
    np.testing.assert_array_equal(read_table(tmp_path / "gauges.xlsx"), RAIN)


def test_rows_keep_their_numbers_past_a_gap(tmp_path):
    path = tmp_path / "gauges.xlsx"
    book = gauges(first_row=5000, first_column=900)
    book.active["A1"] = "Gauges"
    book.save(path)
    for options in ({}, {"header": 5000}):
        np.testing.assert_array_equal(read_table(path, name="pr", **options), RAIN)
    book.active.cell(5003, 901, "1x")
    book.save(path)
    with pytest.raises(ValueError, match="line 5003 has '1x'"):
        read_table(path, name="pr")


def test_a_formula_that_failed_is_missing(tmp_path):
    book = gauges()
    book.active["B2"] = "#DIV/0!"
    book.save(tmp_path / "gauges.xlsx")
    assert np.isnan(read_table(tmp_path / "gauges.xlsx")[0, 0])
