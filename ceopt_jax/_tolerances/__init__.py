"""The tolerances of one problem, and the tests of "the same value" and "the same place"."""
