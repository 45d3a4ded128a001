"""The verbs on Spark. Workers run the same Polars engine on their Arrow batches."""
