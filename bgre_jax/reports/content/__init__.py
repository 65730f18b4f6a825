"""What figures and pages both show, and how they word it. It needs no matplotlib."""
