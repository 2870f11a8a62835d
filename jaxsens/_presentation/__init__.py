"""Text, plots and the report, from finished numbers."""
