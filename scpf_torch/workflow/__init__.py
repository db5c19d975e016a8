"""A run from start to finish: `infer`, `Filter` and their `Result`."""
