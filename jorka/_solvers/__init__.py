"""One algorithm a file, all on the protocol in ``protocol.py``."""
