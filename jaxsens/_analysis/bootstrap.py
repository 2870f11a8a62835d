"""From the full sample's answer to the draws, the diagnostics and the warnings."""

from jaxsens._analysis import cautions
from jaxsens._analysis.diagnostics import Diagnostics, diagnose
from jaxsens._analysis.job import Job
from jaxsens._execution.engine import Engine, Question, Solution


def bootstrap(job: Job, engine: Engine, question: Question) -> tuple[Solution, Diagnostics]:
    """Put a question to every resample, provided that the full sample could answer it."""
    job.check(question.answer.status)
    draws = engine.resample(question)
    diagnostics = diagnose(job, engine.full, draws.status)
    cautions.emit(diagnostics.warnings)
    return draws, diagnostics
