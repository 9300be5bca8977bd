"""The dashboard: pages drawn by the broker, which a small script keeps up to date."""
