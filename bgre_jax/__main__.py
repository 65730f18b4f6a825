"""``python -m bgre_jax`` is the ``bgre`` command."""

from bgre_jax.cli import main

if __name__ == "__main__":
    main()
