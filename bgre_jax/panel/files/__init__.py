"""Between files and tables: from bytes, or a table in memory, to one long table of cells."""
