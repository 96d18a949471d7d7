# The hook is `make lint`, so that it has the same tools and versions as CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the direction of imports
        entry: make lint
        language: system
        files: (\.py|^pyproject\.toml)$
        pass_filenames: false
