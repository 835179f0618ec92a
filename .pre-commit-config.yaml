repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: python3 run lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
