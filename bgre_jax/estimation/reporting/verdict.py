"""Whether a fit can be trusted, in plain words."""

from typing import NamedTuple

from bgre_jax.estimation.convergence import COEFFICIENT_LIMITS, COUNT_LIMITS
from bgre_jax.estimation.reporting.fitted import Fitted

LIMITS = (
    f"A coefficient needs an R-hat of at most {COEFFICIENT_LIMITS[0]} and "
    f"{COEFFICIENT_LIMITS[1]} effective draws; a count of groups, or a coefficient beside "
    f"history terms, needs {COUNT_LIMITS[0]} and {COUNT_LIMITS[1]}."
)


class Verdict(NamedTuple):
    """What a report says of the chains. `findings` is empty if all is well."""

    headline: str
    meaning: str
    findings: tuple[str, ...]
    advice: str


def verdict(fit: Fitted) -> Verdict:
    """Judge the members of a fit."""
    estimates, warnings = [member.estimate for member in fit.members.values()], fit.warnings
    judgements = fit.judgements.values()
    if not warnings:
        well = _all_is_well(min(estimate.settings.chains for estimate in estimates))
        notes = [note for judgement in judgements for note in judgement.notes]
        return well._replace(meaning=" ".join([well.meaning, *notes[:1]]))
    missed = [
        (e, one) for e, judged in zip(estimates, judgements, strict=True) for one in judged.missed
    ]
    if not missed:
        return Verdict(
            "The sampler ran out of room for groups",
            "The draws have fewer groups than the data call for, so the results are not exact.",
            warnings,
            "Change the prior or the model as above, and fit again.",
        )
    thin = 4 * max(estimate.posterior.draws.thin for estimate, _ in missed)
    draws = max(1000, *(estimate.settings.draws for estimate, _ in missed))
    advice = (
        f"Fit again with draws={draws} and thin={thin} (--draws {draws} --thin {thin}). That helps "
        "chains that are slow, but not ones that are stuck: see the traces below."
    )
    if any(one.disagrees for _, one in missed):
        meaning = (
            "Separate runs of the sampler gave different answers, so another seed may change the "
            "groups, coefficients and intervals below. Do not rely on them yet."
        )
        return Verdict("The chains have not converged", meaning, warnings, advice)
    meaning = (
        "Nothing shows that the chains disagree, but they are too short to be sure of it. Read the "
        "results below as rough, above all the ends of intervals."
    )
    return Verdict("The chains are too short", meaning, warnings, advice)


def _all_is_well(n_chains: int) -> Verdict:
    check = "Whether the model suits the data is another matter: see the check below."
    if n_chains == 1:
        meaning = (
            "Its two halves agree and it gave enough effective draws. But one chain cannot show "
            "whether it is stuck in one of several groupings."
        )
        advice = f"Fit again with chains=4 to be sure. {check}"
        return Verdict("The one chain has settled", meaning, (), advice)
    meaning = (
        f"All {n_chains} runs of the sampler agree, and gave enough effective draws, so another "
        "seed would give much the same coefficients and forecasts."
    )
    return Verdict("The chains converged", meaning, (), f"No more sampling is needed. {check}")
