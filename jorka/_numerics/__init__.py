"""Arithmetic, linear algebra and special functions that hold in float32."""
