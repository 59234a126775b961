"""From detector readings to line integrals that can be trusted."""
