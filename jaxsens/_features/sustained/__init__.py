"""Plans that are kept over time, on a row for each person and period: `Sustained(...)`."""
