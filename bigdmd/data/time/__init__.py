"""Stamps, clocks and spans: when each snapshot was taken."""
