"""Fitting a model, and judging the fit."""
