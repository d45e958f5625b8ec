"""Private: files, tables and formulas in, a design out."""
