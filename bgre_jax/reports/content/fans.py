"""What a fan chart shows, in a figure or on a page."""

from bgre_jax.panel import Panel


def fan_levels(widest: float) -> tuple[list[float], list[float]]:
    """A fan's falling levels, and the P rising probabilities of their ends and of the median."""
    levels = [widest, *(level for level in (0.8, 0.5) if level < widest - 1e-6)]
    tails = [(1 - level) / 2 for level in levels]
    return levels, [*tails, 0.5, *(1 - tail for tail in reversed(tails))]


def recent_periods(panel: Panel, horizon: int) -> slice:
    """The part of the past that leads up to a fan."""
    return slice(-max(24, 3 * horizon, min(2 * panel.season_length, 120)), None)
