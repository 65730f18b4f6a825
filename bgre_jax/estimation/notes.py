"""The text that accompanies a fit: what was fitted, and notes that qualify its results.

Each ``*_notes`` function looks for one problem, such as absent rows, a biased or explosive rho, or
an ignored season, and returns nothing if it finds none. docs/inference.md lists the thresholds.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.estimation import within
from bgre_jax.estimation.classical import critical_value
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.long_run import is_stationary
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.estimation.tables import fitted_rows
from bgre_jax.families.smoothing.forms import is_seasonal, season_length
from bgre_jax.forecasting.mixture import moments
from bgre_jax.models.catalogue import model_name
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, recognise
from bgre_jax.models.series import Series
from bgre_jax.models.setup import series_of, without_units
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import SHOWN, count, quoted
from bgre_jax.panel.sample import select_sample


def describe_fit(estimate: FittedModel) -> dict[str, str]:
    """The formula, data, model and sampling of an estimate, as labelled lines."""
    panel, posterior, settings = estimate.panel, estimate.posterior, estimate.settings
    ends = panel.periods(posterior.design.steps[[0, -1]])
    first, last = (str(end).removesuffix(" 00:00:00") for end in ends)
    spacing = f"{count(posterior.draws.thin, 'sweep')} apart"
    if estimate.parameters.approximate:
        spacing = "from a variational fit"
    return {
        "formula": panel.formula,
        "data": f"{count(len(posterior.units), 'unit')}, "
        f"{count(len(posterior.design.steps), 'fitted period')} from {first} to {last}",
        "model": model_name(estimate.model),
        "sampling": f"{count(settings.chains, 'chain')} of {count(settings.draws, 'draw')}, "
        f"{'from your own sampler' if posterior.draws.foreign else spacing}; seed {estimate.seed}",
    }


def describe_prior(estimate: FittedModel) -> dict[str, str]:
    """The main parts of the prior in force, in the data's units."""
    lines = estimate.family.describe_prior(estimate.posterior, estimate.model, estimate.prior)
    if estimate.posterior.draws.foreign:
        return {"changes": "any that your own model made to the following are not known"} | lines
    return lines


def fit_notes(
    estimates: Mapping[str, FittedModel],
    weighted: Sequence[FittedModel],
    tabled: Sequence[FittedModel],
    convergence: Mapping[str, list[str]],
) -> tuple[str, ...]:
    """All of `Fit.notes`, without repeats.

    Some of the `estimates` are `weighted` in the forecasts, and some have their coefficients
    `tabled`. `convergence` has each one's notes on its chains.
    """
    members = list(estimates.values())
    notes = [note for one in members for note in one.panel.notes + one.selection.notes]
    for one in {(one.panel, one.link.is_identity): one for one in members}.values():
        notes += absent_row_notes(one.panel)
        notes += [*outlier_notes(one.panel, one.link), *range_notes(one)]
    for name, one in estimates.items():
        own = one.family.prior_notes(one.posterior) + bias_notes(one) if one in tabled else []
        own += one.family.findings(one.posterior)
        own += [*dynamics_notes(one), *link_notes(one), *convergence[name]]
        notes += [f"{name}: {note}" if len(members) > 1 else note for note in own]
    notes += [note for one in tabled[:1] for note in scale_notes(one)]
    return tuple(dict.fromkeys([*notes, *season_notes(weighted)]))


_LEAST_SHARE = 0.02
"""Below this share of absent rows, treating them as zeros would hardly change a forecast."""

_SINGLE_SALES = " If the times are those of single sales, add freq='D' and repeated='sum'."


def absent_row_notes(panel: Panel) -> tuple[str, ...]:
    """A note if the table seems to omit periods without sales: it has gaps, but hardly any zeros.

    Surveys and accounts have such gaps too, so the outcome must also look like sales: counts that
    are often 1, or positive amounts at a monthly or higher frequency.
    """
    records = panel.records
    name = panel.design.formula.columns[0]
    values = records.columns.get(name)
    if panel.options.absent or not isinstance(values, np.ndarray):
        return ()
    absent = int((np.diff(records.step) - 1)[np.diff(records.unit) == 0].sum())
    share, values = absent / (absent + len(values)), values[~np.isnan(values)]
    if share < _LEAST_SHARE or 10 * np.sum(values == 0) > absent or np.mean(values < 0) > 0.05:
        return ()
    are_counts = (values == np.round(values)).all() and np.mean(values == 1) > 0.1
    if not are_counts and records.calendar.season_length in (1, 2, 4):
        return ()
    note = (
        f"Units lack {count(absent, 'row')} between their first and last ({share:.0%}), and "
        f"{quoted(name)} is {'seldom' if (values == 0).any() else 'never'} 0. These periods are "
        "taken as unknown. If they are zeros, such as days without sales, the forecasts are too "
        "high: read the table with read_panel(..., absent='zero'), or give --absent zero."
    )
    return (note + _SINGLE_SALES * (records.calendar.grid == "second"),)


_SURE, _CLEAR_SCORE = 0.975, 3.0
"""The posterior probability, and the z-score, beyond which a finding on rho is reported."""
_DRAWS, _BATCHES = 32, 8
_ADVICE = "Compare with bg.gmm (bgre gmm) and with the model 'two-way'."


def _lag_draws(estimate: FittedModel) -> tuple[list[str], np.ndarray]:
    """The names and (S, L) draws of the lags' coefficients, if they are interpretable alone."""
    draws, names, is_collinear, n_lags, *_ = estimate.parameters
    is_mixed = is_collinear or estimate.panel.design.made_of_outcome(estimate.selection.columns)
    lags = [] if is_mixed else names[: n_lags or 0]
    return lags, np.array([draws[name].ravel() for name in lags]).T


def bias_notes(estimate: FittedModel) -> list[str]:
    """Notes on a rho or a slope that may stand in for what the model lacks."""
    (lags, rho), notes = _lag_draws(estimate), []
    if lags and estimate.model.unit_effects == "flat":
        total, periods = rho.sum(1), estimate.rows.sum() / len(estimate.posterior.units)
        # Regressors that explain much make the bias smaller.
        if (bias := within.nickell_bias(total.mean(), periods)) > total.std() / 2:
            notes.append(
                f"With a free effect for each unit and {periods:.3g} fitted periods a unit, rho "
                "has Nickell's bias, which more units do not cure. It is too low, by roughly "
                f"{bias:.2g} if regressors explain little, and its interval ignores that. {_ADVICE}"
            )
    if lags and not estimate.model.unit_effects and estimate.link.is_identity:
        notes += _autocorrelation_notes(estimate)
    return notes if estimate.model.controls else notes + within_notes(estimate)


def dynamics_notes(estimate: FittedModel) -> list[str]:
    """Notes on a rho that is at its bound or explosive, if it is interpretable alone."""
    (lags, rho), notes = _lag_draws(estimate), list[str]()
    if not lags:
        return []
    total, advice = rho.sum(1), "" if estimate.model.controls else f" {_ADVICE}"
    if estimate.prior.stationary:
        # A normal truncated at its mode has its mean 1.3 sds from the bound.
        if 1 - total.mean() < 1.4 * total.std():
            notes.append(
                f"The data press {' + '.join(lags)} against 1, where the prior stops it. "
                "So the prior sets its interval and the long-run effects. Compare a fit without it."
            )
        return notes
    if estimate.link.is_binary:  # In a probit, rho shifts the index and may have any size.
        return notes
    explosive = (~is_stationary(rho)).mean()
    persistence = f"{' + '.join(lags)} is {total.mean():.3f}"
    if explosive >= _SURE:
        notes.append(
            f"The fit is explosive: {persistence}, so units move ever further apart. Steady growth "
            "does that in levels, and calls for logs. Otherwise rho may stand in for differences "
            f"between units that the model lacks.{advice}"
        )
    elif (rho[:, 0] > 1).mean() >= _SURE:
        notes.append(
            f"rho is above 1, but persistence is the sum of the lags: {persistence}, and "
            f"{explosive:.0%} of the draws are explosive. A sum near 1 may stand in for "
            f"differences between units that the model lacks.{advice}"
        )
    return notes


def within_notes(estimate: FittedModel) -> list[str]:
    """A note on the slopes that two-way fixed effects contradict, both surely and by much.

    With lags the within estimator is itself biased. So a slope counts only if it also differs from
    what that estimator would give were its rho higher by any amount up to Nickell's bias.
    """
    draws, names, is_collinear, n_lags, *_ = estimate.parameters
    kept = estimate.selection.columns
    panel = without_units(estimate.panel, estimate.selection.apart)
    is_linear = n_lags is not None and not is_collinear and estimate.link.is_identity
    if not (is_linear and len(kept)) or panel.design.made_of_outcome(kept):
        return []
    lags = n_lags or 0
    sample = select_sample(panel, lags=lags, absorb_units=True, absorb_periods=True)
    if not len(columns := np.intersect1d(sample.columns, kept)):
        return []
    x, rows = panel.x[..., columns], sample.rows
    try:
        fit = within.estimate(panel.y, x, rows, lags, period_effects=True)
    except InputError:  # The panel is too small for fixed effects.
        return []
    theirs = corrected = fit.coefficients[lags:]
    if lags:
        # A slope falls, as rho rises, by the term's coefficient in a regression of the first lag.
        of_lag = within.estimate(np.roll(panel.y, 1, 1), x, rows, lags - 1, period_effects=True)
        bias = within.nickell_bias(fit.coefficients[:lags].sum(), fit.n_rows / fit.n_units)
        corrected = theirs - bias * of_lag.coefficients[lags - 1 :]
    terms = [names[lags + at] for at in np.searchsorted(kept, columns)]
    ours, sds = np.transpose([(draws[term].mean(), draws[term].std()) for term in terms])
    nearest = np.clip(ours, *np.sort([theirs, corrected], 0))
    errors = np.sqrt(fit.covariance.diagonal()[lags:] + sds**2)
    sure = critical_value(1 - 0.02 / len(terms), fit.n_units - 1) * errors
    much = np.maximum(abs(ours), abs(nearest)) / 2
    is_contradicted = abs(ours - nearest) > np.maximum(sure, much)
    found = [
        f"{quoted(terms[at])} is {ours[at]:.3g} here and {theirs[at]:.3g} there"
        for at in np.flatnonzero(is_contradicted)[:SHOWN]
    ]
    note = (
        f"Two-way fixed effects contradict this model: {'; '.join(found)}. Its slopes may stand in "
        "for trends or shocks that units share, or for lasting differences between units. Report "
        f"those of the model 'two-way', or of bg.within(..., lags={lags}) (bgre within)."
    )
    return [note] * bool(found)


def _autocorrelation_notes(estimate: FittedModel) -> list[str]:
    """A note if residuals are negatively autocorrelated, a sign of omitted unit effects."""
    products, squares = [], 0.0
    batches = fitted_rows(estimate, estimate.posterior.draws.spaced(_DRAWS))
    for rows in itertools.islice(batches, _BATCHES):
        mean, sd = moments(rows.distribution)
        errors = np.nan_to_num((rows.observed - mean) / sd)
        follows = (np.diff(rows.units) == 0) & (np.diff(rows.steps) == 1)
        products.append(np.bincount(rows.units[1:], follows * errors[1:] * errors[:-1]))
        squares += (follows * (errors[1:] ** 2 + errors[:-1] ** 2)).sum() / 2
    by_unit = np.concatenate(products)
    if not by_unit.sum() < -_CLEAR_SCORE * np.linalg.norm(by_unit):
        return []
    return [
        f"The errors have an autocorrelation of {by_unit.sum() / squares:.2f}. So rho may stand in "
        "for lasting differences between units that the groups miss, and be too high; or the "
        f"model needs more lags. {_ADVICE}"
    ]


_STRONG_LOG_ODDS = 5.0
"""Links that favour a single group by this much, in log odds, may have caused one."""


def link_notes(estimate: FittedModel) -> list[str]:
    """A note if nearly all units are in one group and the prior's pairwise links favour that."""
    if (links := estimate.selection.grouping.links) is None or links.is_balanced:
        return []
    log_odds = links.log_odds[np.isfinite(links.log_odds)].sum()
    if links.sets is not None and links.set_log_odds is not None:
        log_odds = links.set_log_odds @ (np.bincount(links.sets)[links.sets] - 1) / 2
    sizes = estimate.posterior.draws.states.sizes
    if log_odds < _STRONG_LOG_ODDS or (sizes.max(-1) / sizes.sum(-1)).mean() < 0.9:
        return []
    return [
        "Nearly all units are in one group, and the links may be why: one group meets every belief "
        f"that two units are alike, which is worth up to {log_odds:.0f} in log odds. Compare a fit "
        "without links, or add pairs that are unlike, with probabilities under 0.5."
    ]


_SCALES = {"binary": "a probit", "censored": "a Tobit", "count": "a negative binomial"}

_FAR, _TIMES = 2.0, 10.0
"""A future value is extreme 2 widths outside the fitted range, or at 10 times its unit's size."""


def range_notes(estimate: FittedModel) -> list[str]:
    """A note if the model is continuous but the outcome looks binary, censored or a count."""
    if not estimate.link.is_identity or not (options := recognise(estimate.panel)):
        return []
    stated = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return [
        f"{quoted(estimate.panel.outcome)} looks to be {describe_outcome(Model(**options))}, but "
        "this model takes it as continuous, so its intervals and draws can leave that range. To "
        f"keep to it, give the model {stated}."
    ]


def scale_notes(estimate: FittedModel) -> list[str]:
    """A note that the coefficients are on another scale, if ``auto`` inferred the kind."""
    model, (_, coefficients, collinear, *_) = estimate.model, estimate.parameters
    is_latent = estimate.recognised and not estimate.parameters.immediate
    if not is_latent or collinear or estimate.label_chains or not coefficients:
        return []
    shift = estimate.link.shift
    of = f" of log({estimate.panel.outcome} + {shift:g})" if shift else ""
    of = ", on the log of its mean" if estimate.link.is_count else of
    return [f"The coefficients are those of {_SCALES[model.outcome]}{of}: see average_effects()."]


def extrapolation_notes(estimate: FittedModel, inputs: ForecastInputs) -> list[str]:
    """A note on each regressor whose future values lie far outside those that were fitted."""
    panel, fitted, notes = estimate.panel, inputs.fitted[inputs.units], []
    # The tolerance grows with the horizon, since a trend is expected to leave its range.
    reach = _FAR + 2 * (inputs.steps - panel.steps[-1]) / max(np.ptp(panel.steps), 1)
    for at, column in enumerate(estimate.selection.columns):
        past, ahead = panel.x[..., column], inputs.x[..., at]
        lows, highs = np.fmin.reduce(past, 1), np.fmax.reduce(past, 1)
        low, high = np.nanmin(lows), np.nanmax(highs)
        is_far = np.maximum(low - ahead, ahead - high) > reach * (high - low)
        lows, highs = lows[fitted, None], highs[fitted, None]
        is_steady = (fitted[:, None] >= 0) & (lows > 0) & (highs < _TIMES * lows)
        is_far |= is_steady & (ahead > 0) & ((ahead > _TIMES * highs) | (ahead < lows / _TIMES))
        if is_far.any():
            unit, step = np.argwhere(is_far)[0]
            if is_steady[unit, 0] and low <= ahead[unit, step] <= high:
                low, high = lows[unit, 0], highs[unit, 0]
            notes.append(
                f"{quoted(panel.terms[column])} is far outside what was fitted in "
                f"{count(int(is_far.sum()), 'future row')}: it is {ahead[unit, step]:.6g} for unit "
                f"{quoted(inputs.panel.units[inputs.units[unit]])}, and was from {low:.4g} to "
                f"{high:.4g}. The data cannot say what that does. Check its units of measure."
            )
    return notes[:SHOWN]


_TESTED_CELLS = 100_000


def season_of(panel: Panel) -> int:
    """The season's length: the calendar's, or else one that is clear in the data, or else 1."""
    series = series_of(panel, np.arange(0))
    length = season_length(series, True)
    return length if panel.season_length > 1 or is_seasonal(series, length) else 1


def season_notes(estimates: Sequence[FittedModel]) -> list[str]:
    """A note if the outcome is clearly seasonal and no member's terms or regressors capture it."""
    if any(estimate.model.season for estimate in estimates):
        return []
    for estimate in estimates:
        series = series_of(estimate.panel, estimate.selection.columns)
        series = series.of_units(np.arange(0, len(series.y), -(-series.y.size // _TESTED_CELLS)))
        length = season_length(series, True)
        if length <= max(estimate.model.lags, 1) or not is_seasonal(_unexplained(series), length):
            return []
    return [
        f"The outcome has a clear season of {length} periods, which this model's forecasts ignore. "
        "Use the model 'auto' or 'smoothing', or set season=True (--season)."
    ]


def _unexplained(series: Series) -> Series:
    """The outcome less the regressors' effect, by least squares on each unit's differences."""
    if not series.x.shape[2]:
        return series
    changes = np.diff(np.dstack([series.y, series.x]), axis=1)
    changes[np.isnan(changes).any(2)] = 0
    slopes = np.linalg.pinv(changes[..., 1:]) @ changes[..., :1]
    return series._replace(y=series.y - (series.x @ slopes)[..., 0])
