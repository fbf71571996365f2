"""What strategies have in common: their protocol, their setting, and the tests of sameness."""
