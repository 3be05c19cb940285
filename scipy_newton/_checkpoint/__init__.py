"""The option `checkpoint`: stores each evaluation, and replays them in a later run."""
