"""Solvers compared on CUTEst problems of up to 100 variables, by an independent judge.

CUTEst is the collection of Gould, Orban and Toint. The problems here are its Python translation
S2MPJ, by Gratton and Toint, read from the installed package `optiprofiler`. `problems.csv` names
them, with the lowest value known for each. Running them needs Linux.
"""
