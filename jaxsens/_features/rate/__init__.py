"""Events per unit of person-time: `outcome=Rate(...)`."""
