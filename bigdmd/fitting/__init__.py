"""Solving for one model: compress, lift, solve."""
