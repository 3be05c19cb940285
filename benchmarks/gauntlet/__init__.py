"""Solvers compared on CUTEst problems, by an independent judge.

They have up to 100 variables, or 800 to 3,000 with sparse matrices in the `large-` sets.

CUTEst is the collection of Gould, Orban and Toint. The problems here are its Python translation
S2MPJ, by Gratton and Toint, read from the installed package `optiprofiler`. `problems.csv` names
them, with the lowest value known for each. Running them needs Linux.
"""
