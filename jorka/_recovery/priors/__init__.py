"""What is known of the signal beforehand. A prior has ``denoise`` and ``pooled``."""
