"""Where the rows come from, and so when and on which engine a query runs."""
