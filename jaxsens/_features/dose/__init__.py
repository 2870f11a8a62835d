"""A treatment that is a number: `treatment=Dose(...)`."""
