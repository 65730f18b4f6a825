"""From a file or a table and a formula to checked arrays, with their labels and calendar."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.panel.arrays import Panel
    from bgre_jax.panel.building import build_panel, read_panel
    from bgre_jax.panel.messages import printable
    from bgre_jax.panel.options import ReadOptions
    from bgre_jax.panel.outlook import Outlook, future_frame, look_ahead
    from bgre_jax.panel.sample import Sample, select_sample
    from bgre_jax.panel.writing import check_table_path, csv_text, write_table

__all__ = [
    "Outlook",
    "Panel",
    "ReadOptions",
    "Sample",
    "build_panel",
    "check_table_path",
    "csv_text",
    "future_frame",
    "look_ahead",
    "printable",
    "read_panel",
    "select_sample",
    "write_table",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "arrays": ["Panel"],
        "building": ["build_panel", "read_panel"],
        "messages": ["printable"],
        "options": ["ReadOptions"],
        "outlook": ["Outlook", "future_frame", "look_ahead"],
        "sample": ["Sample", "select_sample"],
        "writing": ["check_table_path", "csv_text", "write_table"],
    },
)
