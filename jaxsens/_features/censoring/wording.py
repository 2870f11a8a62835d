"""A time to an event, in the words of a summary."""

from collections.abc import Iterator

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
        lambda setting: not setting.searched,
    ),
    Reference(
        "Weighted Cox models and survival curves",
        "Cole, S. R. and Hernán, M. A. (2004). Adjusted survival curves with inverse probability "
        "weights. Computer Methods and Programs in Biomedicine, 75, 45–49.",
        lambda setting: setting.searched,
    ),
    Reference(
        "Competing risks",
        "Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous "
        "Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, "
        "141–150.",
        lambda setting: cause_of(setting) is not None and not _is_hazard_ratio(setting),
    ),
)


def _is_hazard_ratio(setting: Setting) -> bool:
    return bool(setting.facts["survival"]["measure"] == "hazard_ratio")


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
    time, limited = setting.name(outcome["time"]), "horizon" in outcome
    span = ""
    if limited:
        span = f" up to a horizon of {outcome['horizon']:g} ({time})"
        span = f" up to {outcome['horizon']:g}{unit}" if unit else span
    kind = "hazard" if cause_of(setting) is None else "cause-specific hazard"
    measure = {
        "rmst": f"the restricted mean time free of {event}{span}",
        "time_lost": f"the mean time lost to {event}{span}",
        "risk": f"the risk of {event}{span}",
        "hazard_ratio": f"the {kind} of {event}{span}",
    }[outcome["measure"]]
    events = f"{facts['n_events']:,} events"
    if cause_of(setting) is not None:
        events += f" of this cause and {facts['n_competing']:,} competing events"
        codes = [
            setting.shown.get(f"{outcome['event']}[{c}]", c) for c in facts.get("competing", ())
        ]
        events += f" (coded {listing(codes)})" if codes else ""
    counts = (
        f"{'By the horizon the' if limited else 'The'} two arms had {events}, and "
        f"{facts['n_lost']:,} {setting.unit} were censored."
    )
    method = " ".join([counts, *_assumptions(setting)])
    if _is_hazard_ratio(setting):
        named = {"scale": "hazard ratio", "one_number": "measure='hazard_ratio'"}
        return Wording(method, effect="effect", measure=measure, **named)
    if outcome["measure"] == "risk":
        return Wording(method, measure=measure, scale="risk ratio" * (setting.scale == "ratio"))
    difference = "difference in mean time" if outcome["measure"] == "rmst" else ""
    return Wording(method, measure=measure, scale="ratio of means" if setting.ratio else difference)


def _assumptions(setting: Setting) -> Iterator[str]:
    outcome, competing = setting.facts["survival"], cause_of(setting) is not None
    independent = "censoring is independent of the event and of the covariates within each arm."
    if _is_hazard_ratio(setting):
        yield (
            "The hazard ratio is that of a weighted Cox model with the treatment as its only "
            f"covariate, and Breslow's method for ties. It assumes that {independent} If the "
            "hazards are not proportional, it is an average that depends on the length of "
            "follow-up."
        )
        if competing:
            yield "Competing events were taken as censoring, so it is not a ratio of risks."
    elif competing:
        yield "A competing event is not censoring: it rules the measured one out."
    if "entry" in outcome:
        if not _is_hazard_ratio(setting):
            curve = "Aalen–Johansen" if competing else "Kaplan–Meier"
            yield f"Each arm has a weighted {curve} curve, which assumes that {independent}"
        yield (
            f"A row was at risk only after its entry, {setting.name(outcome['entry'])}, which is "
            "taken to be independent of the event within each weighted arm."
        )
    elif not setting.searched and "dropout" not in setting.facts:
        yield (
            "Censoring was handled by inverse probability of censoring weights, from each arm's "
            f"Kaplan–Meier curve. That assumes that {independent}"
        )
