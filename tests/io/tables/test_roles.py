import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
READINGS = pd.DataFrame(RNG.normal(size=(24, 2)).round(2), columns=["a", "b"])


def whole(least, most):
    return RNG.integers(least, most + 1, 24)


LABELS = [
    {"RECORD": np.r_[500:520, 0:4]},
    {"anything": np.arange(7, 31)},
    {"Month Number": whole(1, 12), "begin_yr": whole(1990, 2020)},
    {"day_of_week": whole(0, 6), "DOY": whole(1, 366), "fiscalQuarter": whole(1, 4)},
    {"year": pd.array([None, *whole(1990, 2020)[1:]], "Int64")},
    {"YY": whole(10, 24), "MM": ["01"] * 24, "DD": ["09"] * 24, "hh": whole(0, 23)},
    {"jday": whole(1, 366), "hour": whole(0, 23), "min": whole(0, 59), "sec": whole(0, 59)},
    {"STAID": 17, "hhid": whole(1, 999), "Station No.": whole(1, 99), "subject": whole(1, 9)},
    {"Q_a": whole(0, 9), "b_quality": whole(0, 3), "TA_QC": whole(0, 99), "flag": whole(0, 1)},
    {"dead": -9999.9, "off": 9.96921e36},
]
MEASUREMENTS = [
    {"record": whole(1, 90), "record high": np.sort(whole(30, 45))},
    {"hours per week": whole(1, 50), "visits_month": whole(0, 9), "days": whole(1, 30)},
    {"cost per year": whole(1800, 2200), "yr_salary": whole(30_000, 90_000)},
    {"hr": whole(0, 20), "min": whole(0, 40)},
    {"lipid": whole(1, 300), "paid": whole(1, 99), "humid": whole(1, 99), "cases": whole(0, 9)},
    {"quality": whole(3, 8), "Q_max": whole(0, 9), "plot area": whole(1, 99), "price": 99},
]


@pytest.mark.parametrize("columns", LABELS + MEASUREMENTS, ids=" ".join)
def test_counters_and_parts_of_dates_are_labels_and_their_namesakes_are_not(load, columns):
    data = load(READINGS.assign(**columns).to_csv(index=False))
    labels = list(columns) if any(columns is each for each in LABELS) else []
    assert [column.title for column in data.labels] == labels


def test_a_year_and_a_month_without_names(load):
    dates = pd.DataFrame({"y": np.arange(24) // 12 + 2000, "m": np.arange(24) % 12 + 1})
    text = pd.concat([dates.assign(count=whole(1, 9)), READINGS], axis=1).to_csv(
        index=False, header=False
    )
    assert [column.position for column in load(text).labels] == [0, 1]
