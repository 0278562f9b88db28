"""Signs, in a study's state, that phase-1 values which came late would spoil its results."""
