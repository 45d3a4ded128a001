"""Read a source once for each result: hold its columns, read them again, or spill them."""
