"""Folders of Parquet files, as pandas, Spark and Delta Lake leave them."""

import json
import urllib.parse

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal
from studies import N, sample_of, table

from jaxsens import InputError
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.reader import FileTable

SITE = np.arange(N) // 70
DATA = table(site=SITE)


def opened(folder):
    return FileTable(str(folder), ReadOptions())


@pytest.mark.parametrize(
    "site",
    [
        SITE,
        SITE / 2,
        SITE > 0,
        pd.Categorical(SITE),
        pd.Categorical(np.array(["01", "1", "1.0"])[SITE]),
        np.array(["1", "2", "3"])[SITE],
        np.array(["a b", "c/d", "é"])[SITE],
    ],
)
def test_a_partition_column_keeps_its_type(tmp_path, site):
    data = table(site=site)
    data.to_parquet(tmp_path, partition_cols=["site"])
    file = opened(tmp_path)
    found, expected = (sample_of(one, covariates="x0 + site").covariates for one in (file, data))
    order, wanted = (np.argsort(design.matrix[:, 0]) for design in (found, expected))
    assert_array_equal(found.matrix[order], expected.matrix[wanted])
    assert not file.notes


def test_what_spark_leaves(tmp_path):
    for name, part in [*DATA.groupby("site"), ("0/_temporary", DATA[:5])]:
        (folder := tmp_path / f"site={name}").mkdir(parents=True, exist_ok=True)
        part.drop(columns="site").to_parquet(folder / "part-0.parquet")
        (folder / ".part-0.parquet.crc").touch()
    (tmp_path / "_SUCCESS").touch(), (tmp_path / "_spark_metadata").mkdir()
    file = opened(tmp_path)
    assert_array_equal(sample_of(file, covariates="site").covariates.matrix[:, 0], SITE)
    hidden, log, number = file.notes
    assert ("_temporary" in hidden, "streaming" in log, "C(site)" in number) == (True,) * 3


def test_text_that_writers_store_in_different_ways(tmp_path):
    for i, kind in enumerate([pa.string(), pa.string_view(), pa.large_string()]):
        part = pa.table({"ward": pa.array([f"w{i}"], kind)})
        pyarrow.parquet.write_table(part, tmp_path / f"{i}.parquet")
    assert opened(tmp_path).column("ward").tolist() == ["w0", "w1", "w2"]


def test_links(tmp_path):
    DATA.to_parquet(study := tmp_path / "study", partition_cols=["site"])
    (study / "site=1").symlink_to((study / "site=1").rename(tmp_path / "archive"))
    (study / "again").symlink_to(study / "site=0"), (study / "loop").symlink_to(study)
    assert_array_equal(sample_of(file := opened(study)).y, DATA["y"])
    assert len(file.notes) == 2
    (tmp_path / "archive").rename(tmp_path / "gone")
    with pytest.raises(InputError, match="site=1: it is a link to nothing"):
        opened(study)


def commit(folder, version, *actions):
    (folder / "_delta_log").mkdir(exist_ok=True)
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def add(folder, name, rows, **more):
    (folder / name).parent.mkdir(exist_ok=True, parents=True)
    rows.drop(columns="site").to_parquet(folder / name)
    values = {"site": str(rows["site"].iloc[0])}
    return {"add": {"path": urllib.parse.quote(name), "partitionValues": values, **more}}


@pytest.fixture
def delta(tmp_path):
    """Its first file was replaced, and one was never committed."""
    schema = json.dumps({"fields": [{"name": "site", "type": "string"}]})
    old = add(tmp_path, "site=0/a b.parquet", DATA[:9])
    commit(tmp_path, 0, {"metaData": {"schemaString": schema}}, old)
    new = [add(tmp_path, f"site={site}/c d.parquet", rows) for site, rows in DATA.groupby("site")]
    commit(tmp_path, 1, *new[:2], {"remove": old["add"]})
    commit(tmp_path, 2, new[2])
    add(tmp_path, "site=2/failed.parquet", DATA[-5:])
    return tmp_path


def test_a_delta_table_is_read_by_its_log(delta, monkeypatch):
    sample = sample_of(file := opened(delta), covariates="site")
    assert_array_equal(sample.y, DATA["y"])
    assert sample.covariates.names == ("site[1]", "site[2]")
    assert "version 2. 2 files" in file.notes[0]
    monkeypatch.chdir(delta)
    assert_array_equal(sample_of(opened("site=0")).y, DATA["y"][:70])


def test_a_delta_table_that_gained_columns(delta):
    kinds = {"site": "string", "dose": "long", "ward": "string", "later": "double"}
    schema = json.dumps({"fields": [{"name": name, "type": kind} for name, kind in kinds.items()]})
    new = add(delta, "site=3/e.parquet", DATA[:2].assign(site=3, dose=[5, 6], ward=["p", "q"]))
    commit(delta, 3, {"metaData": {"schemaString": schema}}, new)
    sample = sample_of(file := opened(delta), covariates="dose.fillna(0) + ward.isna()")
    assert_array_equal(sample.covariates.matrix, [[0, 1]] * N + [[5, 0], [6, 0]])
    assert file.column("later").isna().sum() == N + 2


def test_a_delta_checkpoint(delta):
    log = delta / "_delta_log"
    (log / f"{0:020}.json").unlink(), (log / f"{1:020}.json").unlink()
    with pytest.raises(InputError, match="log is not whole"):
        opened(delta)
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    for i in (0, 1):
        files = [{"path": f"site={i}/c%20d.parquet", "partitionValues": [("site", str(i))]}, None]
        name = f"{1:020}.checkpoint.{i + 1:010}.{2:010}.parquet"
        pyarrow.parquet.write_table(pa.table({"add": pa.array(files, kind)}), log / name)
    assert_array_equal(sample_of(opened(delta)).y, DATA["y"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"add": {"path": "site=0/c%20d.parquet", "deletionVector": {"a": 1}}}, "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"readerFeatures": ["future"]}}, "future"),
        ({"add": {"path": "gone.parquet"}}, "gone.parquet: not found"),
        ({"add": {"path": "file:/elsewhere.parquet"}}, "other places"),
    ],
)
def test_delta_tables_that_cannot_be_read(delta, action, message):
    commit(delta, 3, action)
    with pytest.raises(InputError, match=message):
        opened(delta)
