"""Periods: parsing their labels, inferring their frequency, and labelling future ones.

`periods` parses a label such as ``2019Q1`` into an integer *ordinal*, whose unit is the label's
*precision* (here quarters), and `spelling` writes it back. `frequency` infers the `Calendar` (in
`steps`). That maps an ordinal to a *count* on its *grid*, such as business days, and so to a step.
"""
