"""Splitters and samplers: interval table in, interval table out."""
