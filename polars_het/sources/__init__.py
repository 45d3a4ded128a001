"""Where the rows are (`Source`), how they become fits (`Fitter`), and when (`Runner`)."""
