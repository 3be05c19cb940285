"""Switches off each rule of the stopping test in turn, and lists those that no test then misses.

python -m benchmarks.ablation [TEXT] [--all]
"""
