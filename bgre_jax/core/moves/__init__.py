"""The steps from which blocks are made where no conditional is conjugate."""
