"""Stress laws: how the environment speeds up ageing."""
