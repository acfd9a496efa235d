"""`plaza2 doctor --observe`: what the streams show of our assumptions. It sends no command.

`sightings` counts what a listener delivers, `observer` keeps the listeners open, `verdicts` judges the
counts, and `assumptions` is the one list from which the report and the manual's page are made.
"""
