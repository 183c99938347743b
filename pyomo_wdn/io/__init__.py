"""Files in and out, and bridges to EPANET and WNTR."""
