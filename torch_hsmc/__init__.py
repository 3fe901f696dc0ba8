"""Differentiable particle filters, homotopy evidence and multilevel filtering in PyTorch."""
