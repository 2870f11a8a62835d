name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          # The last is the default. The other is for the newest JAX.
          python-version: |
            3.13
            3.11
      - name: Download the fish data, which are not in the repository
        run: |
          make dev
          .venv/bin/python -c "import jaxsens; jaxsens.datasets.load_fish()"
          echo "JAXSENS_DATA=$HOME/.cache/jaxsens/data" >> "$GITHUB_ENV"
      - run: .ci/run
