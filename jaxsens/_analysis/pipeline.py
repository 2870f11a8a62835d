"""One analysis from start to finish: what `analyze` and `fixed_shift` share."""

from typing import NamedTuple

import numpy as np

from jaxsens._analysis.diagnostics.diagnose import diagnose
from jaxsens._analysis.diagnostics.tables import Diagnostics
from jaxsens._analysis.results import record
from jaxsens._analysis.run.crossfit import with_held_out_scores
from jaxsens._analysis.run.evidence import Evidence, gather
from jaxsens._analysis.run.fit import check_status, fit
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.penalty import with_chosen_penalty
from jaxsens._runtime.devices import mesh
from jaxsens._runtime.engine import Engine, Question


class Run(NamedTuple):
    """All that an analysis has found."""

    job: Job  # with the held-out propensities, if they are cross-fitted
    engine: Engine
    question: Question
    evidence: Evidence
    diagnostics: Diagnostics


def run(job: Job, lambdas: np.ndarray) -> Run:
    """Fit, bound, resample and diagnose. The caller gives the warnings."""
    check_agreement(job)
    job = with_chosen_penalty(job)
    if job.method.estimator.learned:
        job = with_held_out_scores(job)
    bounding = job.bounding()
    fitted = fit(job, bounding.solver_factory(lambdas))
    question = bounding.ask(fitted, lambdas)
    check_status(job, question.answer.status)
    evidence = gather(job, fitted, bounding, lambdas, question)
    diagnostics = diagnose(job, fitted.study, bounding, evidence)
    return Run(job, fitted, question, evidence, diagnostics)


def check_agreement(job: Job) -> None:
    """Processes that share out the resamples must have the same job."""
    resources = job.resources
    if resources.mesh and resources.mesh.is_multi_process and not resources.partitioned:
        mesh.check_agreement(resources.mesh, record.digest(job))
