"""Sustained plans, in the words of a summary."""

from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.methods import terms_in_words
from jaxsens._presentation.references import STRUCTURAL_MODELS, Reference

REFERENCES = (
    STRUCTURAL_MODELS,
    Reference(
        "Sustained plans, as in a target trial",
        "Hernán, M. A. and Robins, J. M. (2016). Using big data to emulate a target trial when a "
        "randomized trial is not available. American Journal of Epidemiology, 183, 758–764.",
    ),
)


def wording(setting: Setting) -> Wording:
    """See `Feature.wording`."""
    assert setting.treatment is not None
    facts, column = setting.facts["sustained"], setting.treatment.column
    names = {0: "never", 1: "always"}
    control, treated = (names.get(plan) or f"if {setting.name(plan)}" for plan in facts["plans"])
    events, finished, grace = setting.events or (0, 0), facts["n_finished"], facts["grace"]
    method = [
        "This is a per-protocol analysis: each person was followed under a plan until they first "
        "departed from it.",
        "Under the treated plan, those who had not started were free to start or to wait in the "
        f"first {grace} of the periods." * bool(grace),
        f"Under the treated plan, {events[1]:,.0f} had the event and {finished[1]:,} reached the "
        f"horizon without it. Under the control plan, those were {events[0]:,.0f} and "
        f"{finished[0]:,}.",
        _loss(setting),
    ]
    models = facts["n_models"]
    pooled = "The treatment never varied given that of the period before, so it had no model."
    if models:
        pooled = (
            "The treatment had a pooled logistic regression on "
            f"{terms_in_words(setting.covariates)} "
            f"for {', and another for '.join(models)}."
            + " In the other periods it never varied."
            * (len(models) < 3)
        )
    strength = facts["dropout"]["Lambda"] if facts["dropout"] else 1
    held = f"the dropout's Λ = {strength:g}" if strength > 1 else ""
    return Wording(
        " ".join(filter(None, method)),
        confounding="Λ applies in each period, so it compounds. The bounds are not sharp."
        + f" The odds of staying in each period may change by a factor of up to {strength:g}."
        * bool(held),
        brief="; ".join(filter(None, ["Λ holds for each period", held])),
        advice="If the loss to follow-up depends on the covariates, dropout=jaxsens.Dropout() "
        "(--dropout) corrects for that." * bool(facts["n_lost"] and not facts["dropout"]),
        held=held,
        measure=f"the risk of {setting.outcome} within {facts['horizon']} periods",
        scale="risk ratio" * (setting.scale == "ratio"),
        treatment=f"{column} ({treated}{f', with grace={grace}' * bool(grace)}, against {control})",
        arms=f"{facts['n_periods']:,} person-periods in all",
        propensities=pooled,
    )


def _loss(setting: Setting) -> str:
    facts = setting.facts["sustained"]
    if not facts["n_lost"]:
        return "Nobody was lost to follow-up."
    lost = f"Before the horizon, {facts['n_lost']:,} people were lost to follow-up."
    if not facts["dropout"]:
        return f"{lost} That loss was taken to be independent of the event and of the covariates."
    terms = terms_in_words(setting.name(facts["dropout"]["covariates"]))
    unconfounded = " Nothing else was taken to affect the loss." * (facts["dropout"]["Lambda"] == 1)
    return (
        f"{lost} They were handled by inverse probability of censoring weights, from a pooled "
        f"logistic regression on the treatment and on {terms}.{unconfounded}"
    )
