"""`python -m jaxsens`."""

from jaxsens._cli.main import main

main()
