"""The NHEFS table in every format and spelling reads as the same numbers, or is refused."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose
from studies import sample_of

import jaxsens
from jaxsens import InputError
from jaxsens._analysis.options.arguments import Options
from jaxsens._tables.files import source
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.reader import FileTable
from jaxsens._tables.reading import read_sample
from jaxsens._tables.table import Table

NHEFS = jaxsens.datasets.load_nhefs()
NHEFS["sex"] = np.where(NHEFS["sex"], "féminin", "masculin")
NHEFS = NHEFS.rename(columns={"smokeintensity": "cigs"})
TEXT = NHEFS.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()
EUROPEAN = NHEFS.to_csv(index=False, sep=";", decimal=",")
ROLES = Options(outcome="wt82_71", covariates=[name for name in NHEFS if name != "wt82_71"])
EXPECTED = read_sample(Table(NHEFS), ROLES, {})


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("nhefs.csv", content)
    return file.getvalue()


def workbook(path, sheets):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "NHEFS extract"


SPELLINGS = {
    "plain": TEXT,
    "tabs": NHEFS.to_csv(index=False, sep="\t"),
    "pipes": NHEFS.to_csv(index=False, sep="|"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": NHEFS.to_csv(index=False, decimal=","),
    "semicolons and points": NHEFS.to_csv(index=False, sep=";"),
    "excel's sep line": "sep=;\n" + EUROPEAN,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "title": "NHEFS, 1971 to 1982\nExported 2024-01-01,,,,,,,,,,\n\n" + TEXT,
    "footnote": TEXT + "\nSource: NCHS\n",
    "empty rows": TEXT.replace("\n", "\n\n,,,,,,,,,,\n", 50),
    "spaces": TEXT.replace(",", " ,\xa0 "),
    "all quoted": NHEFS.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "index column": NHEFS.to_csv(),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "unicode minus": TEXT.replace("-", "\u2212"),
    "notes with line breaks": NHEFS.assign(note='a, "b"\nc').to_csv(index=False),
    "booleans": NHEFS.astype({"qsmk": bool}).to_csv(index=False),
    **{f"missing as {na}": NHEFS.to_csv(index=False, na_rep=na) for na in ("NA", ".", "#N/A")},
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped(TEXT),
    "parquet": NHEFS.to_parquet,
    "feather": NHEFS.to_feather,
    "excel": lambda path: workbook(path, {"data": NHEFS}),
    "stata 114": lambda path: NHEFS.to_stata(path, write_index=False),
    "stata 118": lambda path: NHEFS.to_stata(path, write_index=False, version=118),
    "spss": lambda path: pyreadstat.write_sav(NHEFS, str(path)),
    "sas transport": lambda path: pyreadstat.write_xport(NHEFS, str(path)),
    "rds": lambda path: rdata.write_rds(path, NHEFS.astype({"sex": "category"})),
    "rda": lambda path: rdata.write_rda(path, {"nhefs": NHEFS.astype({"sex": "category"}), "n": 1}),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / ("file.xlsx" if callable(content) else "file.csv")
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return FileTable(str(path), ReadOptions(**options))

    return read


def assert_is_nhefs(table):
    sample = read_sample(table, ROLES, {})
    assert sample.covariates.names == EXPECTED.covariates.names
    assert_allclose(sample.covariates.matrix, EXPECTED.covariates.matrix, rtol=1e-14)
    assert_allclose(sample.y, EXPECTED.y, rtol=1e-14)
    assert list(sample.covariates.factors["sex"].categories) == ["féminin", "masculin"]


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.newest
def test_every_spelling(read, name):
    assert_is_nhefs(read(SPELLINGS[name]))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SPELLINGS["gzip"])))
    assert_is_nhefs(FileTable("-", ReadOptions()))


def with_line(line):
    return "\n".join([HEADER, *LINES[:4], line, *LINES[5:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(LINES[4] + "kg"), r"'wt71'.*data row 5 has '87.09kg'"),
        (EUROPEAN.replace("87,09", "refused", 1), "'wt71'.*data row 5 has 'refused'"),
        (with_line(LINES[4].replace("87.09", '"1,087.09"')), "has '1,087.09'"),
        (with_line(LINES[4].replace(".", ",")), "Line 6 has 13 cells"),
        (with_line(LINES[4].partition(",")[2]), "Line 6 has 10 cells"),
        (with_line(LINES[4].replace("masculin", '"masculin')), "line 6"),
        (with_line(HEADER), "data row 5 has"),
        ("1,2\n3,4\n", "Add a header"),
        (HEADER, "no rows"),
        ("", "empty"),
        (bytes(range(256)) * 9, "not text"),
        (SPELLINGS["gzip"][:2000], "cut short"),
        (b"PAR1 and no more", "Cannot read .* as parquet"),
        (lambda path: workbook(path, {"a": NHEFS[:2], "b": NHEFS[:2]}), "2 sheets: 'a', 'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read_sample(read(content), ROLES, {})


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("a;b\n1;1.234\n0;15\n", "."),
        ('a,b\n1,"1,234"\n0,15\n', ","),
        ("a\tb\n0,5\t1.234\n1\t15", "."),
    ],
)
def test_decimals_or_thousands(read, text, mark):
    with pytest.raises(InputError, match="could mark decimals or thousands"):
        read(text).column("b")
    assert list(read(text, decimal=mark).column("b")) == [1.234, 15]


@pytest.mark.parametrize("text", ["a\tb\n1\t1.232\n0\t723\n", 'a,b\n"1,2","1,232"\n0,"2,100"\n'])
def test_thousands_are_not_taken_for_decimals(read, text):
    with pytest.raises(InputError, match="could mark decimals or thousands"):
        read(text).column("b")


def test_a_missing_code_matches_by_value(read):
    frame = pd.DataFrame({"a": [1, 2], "b": [-99.0, 0.5]})
    for content in (frame.to_csv(), frame.to_csv(sep=";", decimal=","), frame.to_parquet):
        for marker in ("-99", "-99.0"):
            assert list(read(content, na=(marker,)).column("b").isna()) == [True, False]


def test_codes_that_become_one_number_are_noted(read):
    table = read("code,x\n250.1,1\n250.10,2\n")
    table.column("code")
    assert "'250.1' and '250.10'" in table.notes[0]


def test_na_in_a_text_column_is_kept_and_noted(read):
    text = "region,x\nNA,1\nEU,2\nNone,3\n,4\n"
    table = read(text)
    assert list(table.column("region").fillna("-")) == ["NA", "EU", "None", "-"]
    assert "'NA' in 1 rows" in table.notes[0]
    assert list(read(text, na=("NA",)).column("region").isna()) == [True, False, False, True]


def test_long_identifiers_stay_distinct(read):
    labels = read("id,x\n90071992547409931,1\n90071992547409932,2\nNA,3\n").labels("id")
    assert (labels.nunique(), labels.isna().sum()) == (2, 1)


def test_the_users_words_choose_the_code_page(read):
    table = read("płeć,x\nż,1\n".encode("cp1250"), mentioned="x + płeć")
    assert table.names == ["płeć", "x"]
    assert "cp1250" in table.notes[0]


def test_value_labels(read):
    def write(path):
        labels = {"quit": {1: "yes", 2: "no"}, "school": {1: "none", 2: "some", 3: "all"}}
        frame = pd.DataFrame({"quit": [1, 2, 2], "school": [1, 2, 3], "y": [1, 2, 3]})
        pyreadstat.write_dta(frame, str(path), variable_value_labels=labels)

    for treated in ("yes", "1"):
        table = read(write)
        assert table.label_treatment("quit", treated) == ("yes", None)
        assert list(table.column("quit")) == ["yes", "no", "no"]
    sample_of(table, treatment="quit", treated="yes", outcome="y", covariates="school")
    assert "Write C(school)" in table.notes[0]


@pytest.mark.parametrize("name", ["plain", "gzip", "zip", "excel"])
def test_the_size_limit_holds_after_decompression(read, monkeypatch, name):
    monkeypatch.setattr(source, "MAX_BYTES", 80_000)
    with pytest.raises(InputError, match="larger than the limit"):
        read(SPELLINGS[name])


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"pyreadstat.*jaxsens\[files\]"):
        read(SPELLINGS["stata 118"])
