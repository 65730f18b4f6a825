"""Table input and output: `sources` loads a table, `layout` tidies it, and `writing` saves one."""
