"""Skewed errors: a latent half-normal offset for each row. It builds on heavy tails."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.noise import Noise
from bgre_jax._compiled.random import Key, positive_normal, split
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.data import Data
from bgre_jax.core.laws import POSITIVE, Field, HalfNormal, Law, Masked, Normal
from bgre_jax.core.part import Offset, Part, Stage
from bgre_jax.core.state import State
from bgre_jax.core.target import Target

SKEW_SD = 1.0

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 30.0


@dataclass(frozen=True)
class Skew(Part):
    """A standardised error is offset by ``skew`` times the (R, N) half-normal ``row_skew``."""

    shape = ("skew",)

    def fields(self) -> dict[str, Field]:
        def offsets(state: State, target: Target) -> Law:
            return Masked(HalfNormal(1 / state.row_precision), target.data.weight > 0)

        return {
            "skew": Field(Normal(0.0, SKEW_SD**2)),
            "row_skew": Field(offsets, lambda at: 0.8 * at.data.weight, "row unit", POSITIVE),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        """None of its own: the skew goes with the coefficients, and the offsets with the tails."""
        return {}

    def redraw(self) -> Block:
        return _draw_offsets

    def offset(self, state: State, data: Data) -> Offset:
        return Offset("skew", SKEW_SD, state.row_skew * data.weight)

    def rescaled(self, state: State, ratio: Values) -> State:
        return state._replace(row_skew=state.row_skew * ratio)

    def log_error(self, error: Array, state: State) -> Array:
        df, width = state.df, jnp.sqrt(1 + state.skew**2)
        tilt = error * state.skew * jnp.sqrt((df + 1) / (df * width**2 + error**2))
        return stats.t.logpdf(error, df, scale=width) + student_log_cdf(tilt, df + 1) + np.log(2)

    def disturb(self, rng_key: Key, error: Array, draws: State, noise: Noise) -> Array:
        return error + draws.skew * jnp.abs(noise.normal(split(rng_key)[1]))


@takes_streams
def _draw_offsets(rng_key: Key, state: State, target: Target) -> State:
    error, inflation = likelihood.scaled_error(state, target), 1 + state.skew**2
    sd = jax.lax.rsqrt(state.row_precision * inflation)
    offsets = sd * positive_normal(rng_key, error * state.skew / inflation / sd)
    return state._replace(row_skew=offsets * target.data.weight)


def student_log_cdf(x: Array, df: Values) -> Array:
    r"""Student's log CDF for at least 3 degrees of freedom, to about eight digits.

    The tail beyond :math:`\sqrt{\nu} \tan\theta` is proportional to the integral of
    :math:`\cos^{\nu - 1}` from :math:`\theta` to :math:`\pi / 2`. Gauss-Legendre nodes cover it as
    far as the integrand matters. JAX's incomplete beta function has no slope in :math:`\nu`.
    """
    start = jnp.arctan(jnp.where(x > 0, x, -x) / jnp.sqrt(df))
    half = (jnp.arccos(jnp.cos(start) * jnp.exp(-_DEPTH / (df - 1))) - start) / 2
    angles = start[..., None] + half[..., None] * (_NODES + 1)
    log_tail = logsumexp((df - 1) * jnp.log(jnp.cos(angles)) + np.log(_WEIGHTS), axis=-1)
    log_tail += jnp.log(half) + gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi) / 2
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)
