"""Fits of labelled data: its axes, fields and curves."""
