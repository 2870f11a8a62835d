"""Dropout, or modelled censoring, in the words of a summary."""

from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.methods import terms_in_words
from jaxsens._presentation.references import STRUCTURAL_MODELS

REFERENCES = (STRUCTURAL_MODELS._replace(used=lambda setting: step_name(setting) == "dropout"),)


def step_name(setting: Setting) -> str:
    """What the model is of."""
    return "censoring" if "survival" in setting.facts else "dropout"


def wording(setting: Setting) -> Wording:
    """See `Feature.wording`."""
    word, lost, model = step_name(setting), setting.facts["n_lost"], setting.facts["dropout"]
    terms, strength = setting.name(model["covariates"]), float(model["Lambda"])
    if terms and terms == setting.covariates and not setting.scores:
        terms = "the same terms"
    terms = terms and terms_in_words(terms)
    method = (
        f"In the two arms, {lost:,} {setting.unit} had no outcome, and were taken to have dropped "
        "out. Those who stayed were weighted by the inverse of their probability of staying, "
        f"from logistic regression on the arm{f' and {terms}' if terms else ''}."
    )
    if word == "censoring":
        method = (
            "Censoring was handled by inverse probability of censoring weights, from a Cox "
            f"regression on {terms or 'no covariates'}, with a baseline for each arm."
        )
    own = "here 1: nothing unmeasured was taken to affect it."
    if strength > 1:
        own = (
            f"held at {strength:g} throughout: something unmeasured may raise or lower any row's "
            f"odds of {word} by up to that factor. The two compound, so a row's weight may change "
            f"by a factor of up to {strength:g} Λ. The bounds are valid, but not sharp."
        )
    advice = (
        f"A Λ above 1 for the {word} would compound with the treatment's; plot_dropout() shows "
        "both."
    )
    return Wording(
        method,
        confounding=f"That Λ is the treatment's. The {word} has its own, {own}",
        brief=f"weighted for the {word} of {lost:,}, at its own Λ = {strength:g}",
        advice=advice * (strength == 1 and setting.model is None and setting.lipschitz is None),
        held=f"the {word}'s Λ = {strength:g}" if strength > 1 else "",
    )
