"""Derivatives from function calls: noise, step sizes, stencils and secant updates."""
