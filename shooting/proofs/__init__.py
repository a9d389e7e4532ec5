"""Proved lower bounds: `search` finds a certificate, and `checker` alone decides whether it holds."""
