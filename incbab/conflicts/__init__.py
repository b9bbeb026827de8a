"""Conflicts: sets of ReLU phases under which a case has no point."""
