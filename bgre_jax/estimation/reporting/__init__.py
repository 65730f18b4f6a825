"""From a fit of any family to its profiles, plots and report."""
