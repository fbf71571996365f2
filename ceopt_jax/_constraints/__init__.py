"""Feasibility, tolerances, penalties and the projection onto linear equalities."""
