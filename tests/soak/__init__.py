"""The soak: random faults against a real sync, checked against a model. `python -m tests.soak` runs it."""
