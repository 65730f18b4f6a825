"""Student's distribution function, in a form that has a slope in the degrees of freedom."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 30.0


def student_log_cdf(x: Array, df: Array) -> Array:
    r"""The log CDF for at least 3 degrees of freedom, to about eight digits.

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
