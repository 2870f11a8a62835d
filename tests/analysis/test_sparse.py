"""Factors and rare columns that are held as their entries, against dense columns."""

import numpy as np
import oracle
import pandas as pd
import pytest
import studies
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from studies import LAMBDAS, assert_accurate, bounds_of, counts, draws_of, everything_of, warned

import jaxsens
from jaxsens import Dropout, InputError
from jaxsens._tables.formula import sparse as sparse_matrix

pytestmark = pytest.mark.xdist_group("sparse")

N, LEVELS, CODES = 1500, 30, 40


def study(seed=0):
    """A few rows have half the codes. Levels 1 and 2 have so few rows that resamples lose them."""
    rng = np.random.default_rng(seed)
    x, level = rng.normal(size=(N, 2)), rng.choice([0, *range(3, LEVELS)], N)
    codes = rng.random((N, CODES)) < np.where(np.arange(N) % 150 == 9, 0.5, 0.04)[:, None]
    index = 0.5 * x[:, 0] + rng.normal(0, 0.3, LEVELS)[level] + codes @ rng.normal(0, 0.2, CODES)
    a = rng.random(N) < expit(index)
    level[:5], a[:5] = [1, 1, 2, 2, 2], [0, 1, 0, 1, 1]
    columns = {"site": pd.Categorical(level), "a": 1.0 * a, "y": a + index + rng.normal(size=N)}
    columns |= {"x0": x[:, 0], "x1": x[:, 1], "w": rng.lognormal(sigma=0.5, size=N)}
    columns |= {"family": np.arange(N) // 3, "k": rng.integers(1, 4, N)}
    return pd.DataFrame(columns), sparse.csr_array(codes)


TABLE, MATRIX = study()
X = np.column_stack([TABLE[["x0", "x1"]], pd.get_dummies(TABLE["site"]), MATRIX.toarray()])
X = X.astype(float)


def analyze(data=TABLE, **options):
    usual = {"covariates": "x0 + x1 + site", "sparse_covariates": MATRIX}
    return studies.analyze(data, **usual | options)


def is_sparse(result):
    return isinstance(result._source.job.sample.covariates.matrix, sparse_matrix.SparseMatrix)


def refitted(resamples, data=TABLE, **options):
    arrays = X, data["a"].to_numpy(), data["y"].to_numpy(), LAMBDAS
    options["greatest"] = oracle.greatest_by_sorting
    return np.array([oracle.bounds(*arrays, counts=row, **options) for row in resamples])


@pytest.fixture
def densely(monkeypatch):
    """The same analysis, with the codes as columns of the table and nothing held sparsely."""

    def run(data=TABLE, covariates="x0 + x1 + site", **options):
        codes = pd.DataFrame(MATRIX.toarray()).add_prefix("c")
        with monkeypatch.context() as patch:
            patch.setattr(sparse_matrix, "_WORTH_IT", np.inf)
            formula = " + ".join([covariates, *codes])
            result = studies.analyze(data.join(codes), covariates=formula, **options)
        assert not is_sparse(result)
        return result

    return run


@pytest.mark.accuracy
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_draws_equal_a_dense_refit(weights, estimand):
    resamples = counts(8, N)
    resamples[0, :2] = 0  # A level is lost,
    resamples[1, :5] = 0, 2, 1, 0, 0  # or left in one arm.
    result = analyze(resamples=resamples, weights=weights, estimand=estimand)
    assert is_sparse(result)
    expected = refitted([1, *resamples], weights=weights and TABLE["w"], estimand=estimand)
    assert_allclose(bounds_of(result), expected[0], atol=1e-8)
    assert_accurate(draws_of(result), expected[1:], TABLE["y"])


def test_a_seed_draws_the_rows_that_it_does_with_dense_columns():
    expected = refitted(oracle.row_counts(3, number, N) for number in range(5))
    assert_accurate(draws_of(analyze(n_boot=5, seed=3)), expected, TABLE["y"])


DESIGNS = {
    "clusters": {"cluster": "family", "strata": None, "weights": "w"},
    "frequency": {"frequency": "k", "resampling": "poisson"},
    "subset": {"subset": "x1 > -1.5", "estimand": "ato"},
    "arms": {"treatment": "arm", "treated": "t", "control": "c"},
    "dropout": {"outcome": "left", "dropout": Dropout("x1 + site", Lambda=1.5)},
    "times": {"outcome": jaxsens.Survival("time", "event", horizon=6)},
    "guarded": {"interval": "guarded"},
    "saipw": {"estimator": "saipw", "outcome_covariates": "x0"},
    "probit": {"propensity": "probit"},
    "ridge": {"propensity": jaxsens.core.RidgeLogistic(0.02)},
    "interaction": {"covariates": "x0 + x1 * site", "propensity": jaxsens.core.RidgeLogistic(0.02)},
}


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_each_design_gives_what_dense_columns_do(options, densely):
    data = studies.with_arms(studies.with_times(studies.with_dropouts(TABLE)))
    data["site"] = pd.Categorical(np.maximum(data["site"].astype(int), 3))
    found, expected = analyze(data, n_boot=4, **options), densely(data, n_boot=4, **options)
    assert is_sparse(found)
    assert_allclose(everything_of(found), everything_of(expected), atol=2e-5)


def test_the_diagnostics_and_derivatives_are_those_of_dense_columns(densely):
    found, expected = analyze(interval="analytic"), densely(interval="analytic")
    assert_allclose(found.to_frame(), expected.to_frame(), atol=1e-7)
    assert_allclose(found.diagnostics.balance, expected.diagnostics.balance, atol=1e-7)
    assert_allclose(found.influence(2), expected.influence(2), atol=1e-7)
    assert_allclose(found.benchmark().loc["site"], expected.benchmark().loc["site"], rtol=1e-5)


def test_rare_columns_of_the_table_need_no_option():
    codes = pd.DataFrame(MATRIX.toarray()).add_prefix("c")
    result = studies.analyze(TABLE.join(codes), covariates=["x0", "x1", "site", *codes])
    assert is_sparse(result)
    assert_allclose(bounds_of(result), refitted([1])[0], atol=1e-8)


def with_duplicates(matrix):
    entries = sparse.coo_array(matrix, dtype=float)
    where = tuple(np.tile(index, 2) for index in (entries.row, entries.col))
    return sparse.coo_array((np.tile(entries.data / 2, 2), where), shape=matrix.shape)


@pytest.mark.parametrize(
    "convert",
    [
        sparse.csc_matrix,
        sparse.lil_array,
        sparse.dok_array,
        with_duplicates,
        lambda matrix: matrix.astype(np.uint8) * np.uint8(200),
        lambda matrix: pd.DataFrame.sparse.from_spmatrix(matrix.astype(float)),
        lambda matrix: sparse.hstack([matrix, matrix[:, :2], 0 * matrix[:, :1]]),
    ],
)
def test_any_form_of_the_matrix(convert):
    assert_allclose(
        bounds_of(analyze(sparse_covariates=convert(MATRIX))), bounds_of(analyze()), atol=1e-8
    )


def test_the_matrix_loses_the_rows_that_the_table_does():
    kept = np.arange(N) % 40 != 7
    data = TABLE.assign(x0=TABLE["x0"].where(kept)).set_axis(np.arange(N)[::-1])
    expected = analyze(TABLE[kept], sparse_covariates=MATRIX[kept])
    assert_allclose(bounds_of(analyze(data, missing="drop")), bounds_of(expected), atol=1e-9)


def with_entry(value):
    matrix = sparse.lil_array(MATRIX, dtype=float)
    matrix[6, 2] = value
    return matrix


FRAME = pd.DataFrame.sparse.from_spmatrix(MATRIX).add_prefix("c")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MATRIX.toarray(), "must be a two-dimensional SciPy sparse matrix"),
        (MATRIX[:-1], "has 1,499 rows, and the table 1,500"),
        (MATRIX.T, "Transpose it"),
        (MATRIX.astype(complex), "must hold real numbers"),
        (with_entry(np.nan), r"nan in data row 7 of the column 'sparse\[2\]'"),
        (with_entry(np.inf), "must be finite"),
        (FRAME.rename(columns={"c3": "a"}), "has 'a' twice, or beside"),
        (FRAME.iloc[np.roll(np.arange(N), 1)], "in another order"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises(InputError, match=message):
        analyze(sparse_covariates=given)


def test_the_matrix_reaches_the_summary_and_the_saved_result(tmp_path):
    result = analyze()
    assert "40 sparse columns" in studies.said(result)
    result.save(tmp_path / "result.json")
    assert jaxsens.load(tmp_path / "result.json").summary() == result.summary()


def test_a_code_that_one_arm_lacks_is_named():
    only = (TABLE["a"] == 1) & (np.arange(N) % 25 == 0)
    assert "one arm only: rare = 1" in warned(analyze(sparse_covariates=FRAME.assign(rare=only)))


def test_too_many_columns_for_a_fit_with_no_penalty():
    wide = sparse.random_array((N, 6000), density=0.002, random_state=0)
    with pytest.raises(InputError, match=r"limit for a propensity with no penalty.*'ridge'"):
        analyze(sparse_covariates=wide)
