"""Times to an event, as trials and registries store them."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import N, sample_of, table, with_times

from jaxsens import InputError, Survival
from jaxsens._features.censoring.feature import follow_up_of
from jaxsens._features.censoring.ties import restore_ties
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.reader import FileTable

DATA, ROW = with_times(table()).astype({"event": int}), np.arange(N)
DIED, TEN_DAYS = DATA["event"] == 1, datetime.timedelta(days=10)
START = pd.Series(pd.Timestamp("2020-03-01") + pd.to_timedelta(ROW, "D"))
SPAN = pd.to_timedelta(DATA["time"], "D")
DATED = DATA.assign(start=START, end=START + SPAN, span=SPAN)


def read(data, time="time", event="event", horizon=10, **roles):
    return sample_of(data, outcome=Survival(time, event, horizon=horizon), **roles)


def doubts(data, *args, **roles):
    return " ".join(read(data, *args, **roles).doubts)


def check(sample):
    assert_array_equal(follow_up_of(sample)[:2], [DATA["time"], DATA["event"]])
    assert_array_equal(sample.y, np.minimum(DATA["time"], 10))
    assert not sample.doubts


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "Alive", "event_free", "cens"])
def test_a_censoring_flag_as_the_event(name):
    data = DATA.assign(**{name: 1 - DATA["event"]})
    assert re.search(f'may be reversed.*"{name} == 0"', doubts(data, event=name))
    check(read(data, event=f"{name} == 0"))


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "status", "census", "died"])
def test_other_names_are_events(name):
    check(read(DATA.assign(**{name: DIED}), event=name))


def test_a_reversed_flag_shows_at_the_end_of_the_study():
    ended = DATA.assign(time=DATA["time"].clip(upper=10), event=DIED & (DATA["time"] < 10))
    assert not doubts(ended)
    assert "rows at the last time" in doubts(ended.assign(event=~ended["event"]))
    assert "ADaM" in doubts(DATA.assign(CNSR=~DIED), event="CNSR == 1")


@pytest.mark.parametrize(
    ("name", "event", "others"),
    [
        ("CNSR", 0, [1, 2]),
        ("CNSR", "N", ["Y"]),
        ("alive", "no", ["yes"]),
        ("died", "Yes", ["No"]),
        ("status", "DECEASED", ["LIVING"]),
        ("status", "1:DECEASED", ["0:LIVING"]),
        ("status", "Dead", ["Not dead"]),
        ("status", "Event", ["No event"]),
        ("status", "Recurred/Progressed", ["DiseaseFree"]),
        ("status", "Death", ["Alive", "Lost to follow-up"]),
        ("status", "MI", ["censored"]),
        ("status", "Dead without relapse", ["Alive without relapse"]),
        ("status", "Event", ["No known event"]),
    ],
)
def test_a_hint_gives_the_event(name, event, others):
    data = DATA.assign(**{name: np.where(DIED, event, np.resize(others, N))})
    with pytest.raises(InputError) as error:
        read(data, event=name)
    (hint,) = re.findall(r'"(.*?)"', str(error.value))
    check(read(data, event=hint))


def test_no_hint_where_the_words_do_not_tell():
    with pytest.raises(InputError, match=r"status == \.\.\..: 'lebend', 'tot'"):
        read(DATA.assign(status=np.where(DIED, "tot", "lebend")), event="status")


def test_value_labels_tell_the_event(tmp_path):
    labels = {"vital": {0: "Dead", 1: "Alive"}, "code": {1: "Dead", 2: "Alive"}}
    data = DATA.assign(vital=1 - DATA["event"], code=2 - DATA["event"])
    pyreadstat.write_sav(data, tmp_path / "study.sav", variable_value_labels=labels)
    file = FileTable(str(tmp_path / "study.sav"), ReadOptions())
    assert 'labels, give "vital == 0"' in doubts(file, event="vital")
    with pytest.raises(InputError, match='give "code == 1"'):
        read(file, event="code")


@pytest.mark.parametrize("blank", [["time"], ["event"], ["time", "event"]])
def test_blanks_for_the_living(blank):
    data = DATA.assign(**{name: DATA[name].where(DIED) for name in blank})
    assert f"{(~DIED).sum()} rows were dropped" in doubts(data, missing="drop")
    with pytest.raises(InputError, match="those rows are censored"):
        read(data)
    few = DATA.assign(**{name: DATA[name].where(ROW % 25 > 0) for name in blank})
    assert not doubts(few, missing="drop")


def test_other_ways_to_lose_the_censored():
    some = DATA.assign(time=DATA["time"].where(DIED | (ROW % 3 > 0)))
    assert f"{some['time'].isna().sum()} of them censored" in doubts(some, missing="drop")
    assert "is 0 in all" in doubts(DATA.assign(time=DATA["time"] * DIED))


def test_blanks_that_are_filled():
    check(read(DATA.assign(event=DATA["event"].where(DIED)), event="event.fillna(0)"))
    data = DATED.assign(death=DATED["end"].where(DIED), seen=DATED["end"].mask(DIED))
    check(read(data, "death.fillna(seen) - start", "death.notna()", TEN_DAYS))


@pytest.mark.parametrize("step", [0.6, 0.1, 1 / 12, 30 / 365.25])
@pytest.mark.parametrize("form", ["float32", "widened", "ages", "float32 ages", "subtracted"])
def test_times_that_are_equal_but_for_rounding(step, form):
    time, entry = DATA["time"] * step, 40 + ROW * 0.17
    narrow = DATA.assign(time=time, entered=entry, left=entry + time).astype("float32")
    data, text = {
        "float32": (narrow, "time"),
        "widened": (narrow.astype(float), "time"),
        "ages": (DATA.assign(entered=entry, left=entry + time), "left - entered"),
        "float32 ages": (narrow, "left - entered"),
        "subtracted": (narrow.assign(time=narrow["left"] - narrow["entered"]), "time"),
    }[form]
    found = follow_up_of(read(data, text, horizon=10 * step)).time
    assert_array_equal(pd.factorize(found)[0], pd.factorize(time)[0])
    assert_array_equal(np.sign(found - 10 * step), np.sign(DATA["time"] - 10))
    assert_allclose(found, time, atol=1e-5)


@pytest.mark.parametrize("n", [30, 1000, 30_000, 300_000])
def test_times_that_differ_stay_apart(n):
    time = np.random.default_rng(n).exponential(size=n)
    assert_allclose(restore_ties(time, 0.7), time, rtol=2e-7, atol=1e-11)
    seconds = 3e7 + np.arange(n) % 50
    assert_array_equal(restore_ties(seconds, 3e7), seconds)


@pytest.mark.parametrize("time", ["span", "end - start"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.astype({"span": "m8[s]", "start": "M8[ns]"}),
        lambda d: d.astype({"span": object, "start": object}),
        lambda d: d.assign(start=d["start"].dt.date, end=d["end"].dt.date),
        lambda d: d.assign(**{n: d[n].dt.tz_localize("Asia/Tokyo") for n in ("start", "end")}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow").astype({"end": "date32[pyarrow]"}),
        lambda d: d.astype(dict.fromkeys(["span", "start", "end"], str)),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: pl.from_pandas(d).with_columns(pl.col("start").cast(pl.Date)),
        pa.Table.from_pandas,
    ],
)
def test_durations(time, convert):
    check(read(convert(DATED), time, horizon=TEN_DAYS))


@pytest.mark.parametrize(
    "horizon", [pd.Timedelta("10D"), np.timedelta64(240, "h"), pa.scalar(TEN_DAYS)]
)
def test_horizons_that_are_durations(horizon):
    outcome = pickle.loads(pickle.dumps(Survival("span", "event", horizon=horizon)))
    assert (outcome.horizon, outcome.unit) == (10, "days")
    check(sample_of(DATED, outcome=outcome))


@pytest.mark.parametrize(
    ("time", "horizon", "message"),
    [
        ("span", 10, "needs a unit"),
        ("time", TEN_DAYS, "unit is not known"),
        ("end", TEN_DAYS, "is a date"),
        ("start - end", TEN_DAYS, "is negative"),
        ("span", np.timedelta64(1, "Y"), "no fixed length"),
        ("span", -TEN_DAYS, "positive"),
        ("span", 99 * TEN_DAYS, "horizon=990 days is past"),
    ],
)
def test_units_that_do_not_match(time, horizon, message):
    with pytest.raises(InputError, match=message):
        read(DATED, time, horizon=horizon)
    check(read(DATED, "(end - start).dt.days"))


STILL = ~DIED & (DATA["time"] > 10)
DAYS = START.to_numpy("M8[D]")
OPEN = {name: DATA[name].to_numpy() for name in DATA} | {"start": DAYS}
ENDS = DAYS + DATA["time"].to_numpy(int).astype("m8[D]")
OPEN["end"] = np.where(STILL, np.datetime64("9999-12-31"), ENDS)
OPEN["span"] = (OPEN["end"] - DAYS).astype("m8[s]")


def with_dates_as(kind):
    return OPEN | {name: OPEN[name].astype(kind) for name in ("start", "end", "span")}


def from_spark(folder):
    stamps = pa.table(OPEN | {name: OPEN[name].astype("M8[us]") for name in ("start", "end")})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(stamps.drop_columns("span"), folder / "part.parquet", **options)
    return folder / "part.parquet"


@pytest.mark.parametrize(
    ("time", "convert"),
    [
        ("end - start", lambda _: pa.table(OPEN)),
        ("end - start", lambda _: pa.table(OPEN).to_pandas(types_mapper=pd.ArrowDtype)),
        ("end - start", lambda _: with_dates_as(object)),
        ("end - start", lambda _: with_dates_as(str)),
        ("end - start", lambda path: FileTable(str(from_spark(path)), ReadOptions())),
        ("end - start", lambda path: FileTable(str(from_spark(path).parent), ReadOptions())),
        ("span", lambda _: pa.table(OPEN).to_pandas(types_mapper=pd.ArrowDtype)),
        ("span", lambda _: OPEN | {"span": pd.Series(OPEN["span"].tolist(), dtype=object)}),
        ("span", lambda _: OPEN | {"span": (OPEN["end"] - DAYS).astype(str)}),
    ],
)
def test_an_open_end_in_the_year_9999(time, convert, tmp_path):
    sample = read(convert(tmp_path), time, horizon=TEN_DAYS)
    assert_array_equal(follow_up_of(sample).time, (OPEN["end"] - DAYS).astype(float))
    assert not sample.doubts


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.astype({"end": object}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_a_date_with_a_zone_less_one_without(convert):
    data = DATED.assign(end=DATED["end"].dt.tz_localize("America/Lima"))
    sample = read(convert(data), "end - start", horizon=TEN_DAYS)
    assert_allclose(follow_up_of(sample).time, DATA["time"] + 5 / 24)
    assert "'end' have a time zone, and those in 'start' have none" in sample.doubts[0]
    data["start"] = data["start"].dt.tz_localize("America/Lima").dt.tz_convert("Asia/Tokyo")
    check(read(convert(data), "end - start", horizon=TEN_DAYS))


def test_dates_in_text_that_has_two_readings():
    with pytest.raises(InputError, match=r"'end' holds dates .* 2020-12-31"):
        read(
            DATED.assign(end=DATED["end"].dt.strftime("%m/%d/%Y")), "end - start", horizon=TEN_DAYS
        )


def intervals(start, person):
    data = DATA.assign(**{person: ROW}).loc[ROW.repeat(np.ceil(DATA["time"] / 4).astype(int))]
    data[start] = 4.0 * data.groupby(person).cumcount()
    data["stop"] = np.minimum(data[start] + 4, data["time"])
    return data.assign(event=data["event"] * (data["stop"] == data["time"]))


@pytest.mark.parametrize(
    ("start", "person", "time", "cluster"),
    [
        ("tstart", "id", "stop", "id"),
        ("_t0", "who", "stop", None),
        ("since", "who", "stop", None),
        ("since", "who", "stop", "who"),
        ("tstart", "id", "stop - tstart", "id"),
        ("since", "patient_id", "stop - since", None),
    ],
)
def test_start_stop_rows(start, person, time, cluster):
    assert "start-stop" in doubts(intervals(start, person), time, horizon=4, cluster=cluster)


@pytest.mark.parametrize(
    ("column", "person", "cluster", "message"),
    [
        ("PARAMCD", "who", "who", "'PARAMCD' has 'OS', 'PFS'"),
        ("etype", "id", "id", "'etype' has"),
        ("kind", "USUBJID", None, "Several rows have the same 'USUBJID'"),
        ("kind", "who", None, "Several rows have the same covariates"),
    ],
)
def test_several_endpoints(column, person, cluster, message):
    parts = {"OS": DATA, "PFS": DATA.assign(time=np.ceil(DATA["time"] * 0.7))}
    data = pd.concat(part.assign(**{column: name, person: ROW}) for name, part in parts.items())
    assert message in doubts(data, cluster=cluster)
    assert not doubts(data, subset=f"{column} == 'OS'")


@pytest.mark.parametrize("seed", range(25))
def test_clean_studies_get_no_doubt(seed):
    rng = np.random.default_rng(seed)
    death, end = rng.exponential(5 + 3 * seed, N), rng.uniform(1, 30, N)
    data = table(seed=seed, time=np.minimum(death, end), event=death <= end, id=ROW, site=ROW // 4)
    data = data.assign(subjid=ROW % 40, start=rng.integers(0, 365, N), outcome=data["event"])
    assert not doubts(data)
    assert not doubts(data.round(), cluster="site")
    assert not doubts(data.round(), covariates="x0")


@pytest.mark.parametrize(
    ("event", "warned"),
    [
        ("code == 1", "'code' is '2'"),
        ("code > 1", "'code' is '1'"),
        ("code.isin([1])", "'code' is '2'"),
        ("cause == 'cancer'", "'cause' is 'heart'"),
        ("(event == 1) & (cause == 'heart')", "'event' is '1'"),
        ("blank.fillna(0) == 1", "'blank' is '2'"),
        ("code != 0", None),
        ("cause != 'alive'", None),
        ("(event == 1) & (time <= 12)", None),
        ("(event == 1) | (x0 > 1)", None),
        ("y > 0", None),
        ("reason == 'death'", None),
    ],
)
def test_one_cause_among_several(event, warned):
    code = DATA["event"] * (1 + ROW % 2)
    cause = np.array(["alive", "cancer", "heart"])[code]
    reason = np.where(DIED, "death", np.where(ROW % 2, "Lost to follow-up", "End of study"))
    said = doubts(
        DATA.assign(code=code, cause=cause, reason=reason, blank=code.where(DIED)),
        event=event,
        covariates="x1",
    )
    assert re.search(f"{warned}.*competing risk", said) if warned else not said
