"""The score update: one solver to a file, behind `ScoreSolver`."""
