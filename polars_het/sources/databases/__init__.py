"""Tables and queries of a database, through ADBC."""
