"""Compiler options that only some versions of JAX accept."""

import jax

QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""For programs of many small loops, which XLA's older emitters compile twice as fast.

Those do not vectorise a loop that happens to work in place, which can cost a third of a long run.
"""
