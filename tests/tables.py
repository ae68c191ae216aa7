"""One station table, saved in the ways that people and spreadsheets save them."""

import numpy as np
import pandas as pd

NAMES = ["Moss", "Tromsø", "=Sum"]


def frame(seed=0, first=1981, years=3, gaps=True):
    dates = pd.date_range(f"{first}", f"{first + years}", inclusive="left")
    rng = np.random.default_rng(seed)
    values = (rng.gamma(0.8, 6 + seed, (dates.size, 3)) * (rng.random((dates.size, 3)) < 0.6)).round(1)
    values[rng.random(values.shape) < 0.03 * gaps] = np.nan
    return pd.DataFrame(values, pd.Index(dates, name="date"), NAMES)


def _by_parts(table):
    return table.set_index([table.index.year, table.index.month, table.index.day]).rename_axis(["Year", "Month", "Day"])


SAVED = {
    "clean": lambda t: t.to_csv().encode(),
    "excel utf-8": lambda t: t.to_csv(lineterminator="\r\n").encode("utf-8-sig"),
    "unicode text": lambda t: t.to_csv(sep="\t").encode("utf-16"),
    "german excel": lambda t: t.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode("cp1252"),
    "quoted commas": lambda t: t.to_csv(decimal=",").encode(),
    "american": lambda t: t.to_csv(date_format="%m/%d/%Y %I:%M %p").encode(),
    "titles": lambda t: ("Rain gauges,,,\nExported 2020-01-05,,,\n,,,\n" + t.to_csv()).encode(),
    "empty rows": lambda t: (t.to_csv().replace("\n1982-01-01", "\n\n,,,\n1982-01-01") + ",,,\n\n").encode(),
    "NA": lambda t: t.to_csv(na_rep="NA").encode(),
    "-9999": lambda t: t.to_csv(na_rep="-9999").encode(),
    "parts": lambda t: _by_parts(t).to_csv().encode(),
    "spaces": lambda t: _by_parts(t).to_csv(sep=" ", na_rep="-99.9").encode(),
    "row numbers": lambda t: t.reset_index().to_csv().encode(),
    "newest first": lambda t: t[::-1].to_csv(date_format="%Y%m%d").encode(),
}
