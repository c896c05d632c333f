"""Agents as people have them. `interface` is what scoring asks, and `adapt` picks an adapter."""
