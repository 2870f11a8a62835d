"""The programs of `analyze` for a device that is not there, by tracing it on shapes."""

import functools
import math
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import sparse

from jaxsens._features.censoring import risks
from jaxsens._runtime import engine
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.devices.single import OnDevice
from jaxsens._runtime.programs import compiler
from jaxsens._runtime.programs.recipe import shapes_of
from jaxsens._runtime.resampling import Resampling
from jaxsens._runtime.resources import Resources
from jaxsens._runtime.settings import float64
from jaxsens._solvers.bounding import CompiledBounds
from jaxsens._solvers.learning import linear, quantiles
from jaxsens.core import _parts as core

LAMBDAS = np.exp([0, 0.5, 1, 2, 3])
JAX_GETS = 0.75 * 85e9  # of an H100's memory


class Plan(NamedTuple):
    programs: list  # each with the number of times that it runs
    fetches: int
    peak: int
    estimate: int


def size(tree):
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}.values()
    return sum(math.prod(shape) * kind.itemsize for shape, kind in shapes_of(list(distinct)))


@functools.cache
def compiled(recipe):
    with float64():
        traced = compiler._trace(recipe, stored=False)
        lowered = traced.jit().lower(*traced.arguments)
        return lowered.compile(), traced.structure.unflatten(
            jax.ShapeDtypeStruct(*kind) for kind in shapes_of(lowered.out_info)
        )


def with_codes(x, n, columns, entries):
    """The shapes of a design with that many sparse columns too, and entries in each row."""
    where = np.repeat(np.arange(n), entries), np.arange(n * entries) % columns
    codes = sparse.csr_array((np.ones(n * entries), where), shape=(n, columns))
    held = core.entries_of(codes, (x.shape[0], columns), codes.nnz)
    position = np.arange(1 + x.shape[1] + columns, dtype=np.int32)
    return core.SparseDesign.of(np.broadcast_to(0.0, x.shape), held, position)


def programs_of(device, n, p, estimator, n_boot, *, codes=None, propensity="logit", then=None):
    """`codes` are the last arguments of `with_codes`. `then` takes each slice's weights."""
    recipes = []

    def start(recipe):
        recipes.append(recipe)
        return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), compiled(recipe)[1])

    rows = core.Rows.padded(n, padding.capacity(n, skips=False), cpu=False)
    vector = jax.ShapeDtypeStruct((rows.places,), np.float64)
    x = jax.ShapeDtypeStruct((rows.places, padding.width(p, n)), np.float64)
    x = with_codes(x, n, *codes) if codes else x
    data = core.Data(x, *[vector] * 3, None, rows, np.int32(p))
    run, resampling = OnDevice(device, rows, start=start), Resampling(n_boot, 0)
    method = core.as_method("ate", estimator, propensity, "difference")
    study = core.prepare(run, data, method, resampled=True)
    card = mock.Mock(platform="gpu", **{"memory_stats.return_value": {"bytes_limit": JAX_GETS}})
    with mock.patch.object(Resources, "device", card):
        fitted = engine.Engine(study, resampling, Resources())
        known = {"float32": method.float32, "vectors": risks.ACCELERATOR_VECTORS * (then is curves)}
        lanes, need = run.schedule(fitted._allowed(**known), n_boot).size, fitted.need(**known)
    if method.estimator.learned:
        cross_fit(run, study, n)
        solvers, slices = (), 0
    else:
        solvers, _ = engine._full_limits(
            run,
            study,
            CompiledBounds(method.estimator.first_stage is None, True).solver_factory(LAMBDAS),
        )
        slices = -(-n_boot // lanes)
    once = list(recipes)
    if slices:
        items = resampling.items(np.zeros(1), lanes, rows)
        quick = core.in_float32(study) if method.float32 else study  # No resample is done again.
        resampler = resampling.resampler(rows)
        if then is None:
            core.resample(run, quick, resampler, resampling.words, solvers, *items)
        else:
            then(run, quick, core.refit(run, quick, resampler, items[0]))
    each = recipes[len(once) :]

    def working(recipe):
        plan = compiled(recipe)[0].memory_analysis()
        return plan.temp_size_in_bytes + plan.output_size_in_bytes

    # The study stays on the device. So do the table while it is fitted, and a slice's results.
    kept = size((study, solvers))
    peaks, results = [kept + size(data) + max(map(working, once))], 0
    for recipe in each:
        peaks.append(kept + results + working(recipe))
        results += compiled(recipe)[0].memory_analysis().output_size_in_bytes
    programs = [(compiled(r)[0], 1) for r in once] + [(compiled(r)[0], slices) for r in each]
    return Plan(
        programs, 2 + 2 * slices, max(peaks), need.shared + lanes * need.each * bool(slices)
    )


def tallies(run, study, weighted):
    """Of 100 binary outcomes. A continuous one has the programs of a single analysis."""
    flags = jax.ShapeDtypeStruct((study.layout.rows.places, 112), np.uint8)
    run.each(core.tally, (study.layout, study.method.estimand.own, flags), *weighted.rows[:2])


def curves(run, study, weighted):
    """At 128 times, with Cox's model of the censoring, and no tied times."""
    places, shape = study.layout.rows.places, jax.ShapeDtypeStruct
    slots = risks.Slots(shape((places,), np.int32), *[shape((2, places // 2), bool)] * 2)
    times = risks.Times(np.float64(2), np.float64(1), np.zeros((2, 128), np.int32))
    shared = slots, study.layout, study.method.estimand.own, None, times
    run.each(risks._risks, shared, weighted.rows, None, (weighted.rows.mass,) * 2)


def cross_fit(run, study, n):
    """The propensity, and one quantile and its mean. The host does what lies between them."""

    def shape(*sizes):
        return jax.ShapeDtypeStruct((linear.LANES, *sizes), np.float64)

    folds, design, weights = core.folds, study.design, study.weights
    (places, q), out = design.features.shape, shape()
    folds.without_folds(
        run, study.method.propensity, design, study.treatment.start, weights, weights, out
    )
    part = folds.Part(
        design.features, study.statistic.regression.basis.hold, weights, weights, design.rows
    )
    inverted = run.each(folds.normal_inverse, (part,), out)
    coef = run.each(folds.least_squares, (part,), out, inverted, shape(places))
    run.each(folds.near_quantile, (part, weights, 0.5, 0.1), out, inverted, coef)
    band = quantiles._band_size(n, q)
    rows = core.Rows.single(band, cpu=False)
    run.each(folds.exact_quantile, (0.5, rows), shape(band, q), shape(band), shape(band))
