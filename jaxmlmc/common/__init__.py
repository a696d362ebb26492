"""Small parts that every layer uses: argument checks, names for types, layouts, tables and files."""
