"""What priors share that tie the labels of another prior together."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

from bgre_jax.core.partition import PartitionPrior
from bgre_jax.errors import InputError


@dataclass(frozen=True)
class Tied:
    """A `PartitionPrior` that is its `base` in all that it does not define.

    Its arrays are ``prior.ties``, and `option` is the option of a model that asks for it.
    """

    base: PartitionPrior
    option: ClassVar[str]

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look for attributes before there is a base.
        return getattr(object.__getattribute__(self, "base"), name)

    def breaks(self, *_: Any) -> NoReturn:
        """There is no truncated model, since that takes the labels one unit at a time."""
        raise InputError(
            f"With {self.option}, one label depends on another, so they cannot be summed out or "
            f"drawn unit by unit. Leave out {self.option}, or use the package's own sampler."
        )

    broken_weights = breaks
