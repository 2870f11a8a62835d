"""The table-level functions and their results. This layer joins the ones below it."""
