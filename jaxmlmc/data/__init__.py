"""Tables and results for the estimators that work from runs already made, and so sample nothing."""
