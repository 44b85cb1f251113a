"""Costs and constraints: functions of integrals, point values and constants."""
