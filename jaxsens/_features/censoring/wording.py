"""A time to an event, in the words of a summary."""

from jaxsens._errors import listing
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.references import Reference
from jaxsens._tables.columns import level_name

REFERENCES = (
    Reference(
        "Weights for censoring",
        "Robins, J. M. and Finkelstein, D. M. (2000). Correcting for noncompliance and dependent "
        "censoring in an AIDS clinical trial with inverse probability of censoring weighted (IPCW) "
        "log-rank tests. Biometrics, 56, 779–788.",
    ),
    Reference(
        "Competing risks",
        "Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous "
        "Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, "
        "141–150.",
        lambda setting: cause_of(setting) is not None,
    ),
)


def cause_of(setting: Setting) -> str | None:
    """The code of the measured event, if others compete with it."""
    code = setting.facts["survival"].get("cause")
    return None if code is None else level_name(code)


def event_of(setting: Setting) -> str:
    """The measured event in words."""
    event, cause = setting.facts["survival"]["event"], cause_of(setting)
    plain = setting.name(event) if cause is None else f"{setting.name(event)} = {cause}"
    return setting.shown.get(f"{event}[{cause}]", plain)


def wording(setting: Setting) -> Wording:
    """See `Feature.wording`."""
    facts, event = setting.facts, event_of(setting)
    outcome, unit = facts["survival"], f" {facts['time_unit']}" if "time_unit" in facts else ""
    time, horizon = setting.name(outcome["time"]), f"{outcome['horizon']:g}{unit}"
    measure = {
        "rmst": f"the restricted mean of {time} free of {event} up to {horizon}",
        "time_lost": f"the mean time lost to {event} up to {time} = {horizon}",
        "risk": f"the risk of {event} by {time} = {horizon}",
    }[outcome["measure"]]
    events, more = f"{facts['n_events']:,} events", ""
    if cause_of(setting) is not None:
        events += f" of this cause and {facts['n_competing']:,} competing events"
        codes = [
            setting.shown.get(f"{outcome['event']}[{c}]", c) for c in facts.get("competing", ())
        ]
        events += f" (coded {listing(codes)})" if codes else ""
        more = " A competing event is not censoring: it rules the measured one out."
    if "dropout" not in facts:
        more += (
            " The others were weighted by one over their arm's Kaplan–Meier curve of censoring, "
            "which assumes that censoring is independent of the event and of the covariates "
            "within each arm."
        )
    method = (
        f"By the horizon the two arms had {events}, and {facts['n_lost']:,} {setting.unit} were "
        f"censored.{more}"
    )
    if outcome["measure"] == "risk":
        return Wording(method, measure=measure)
    difference = "difference in mean time" if outcome["measure"] == "rmst" else ""
    return Wording(method, measure=measure, scale="ratio of means" if setting.ratio else difference)
