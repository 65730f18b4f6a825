"""The sections of a fit's report, as text, tables and charts for its templates."""
