"""From detector readings to line integrals: arrays in, arrays out."""
