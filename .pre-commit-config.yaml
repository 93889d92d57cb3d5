# The hook is the project's own script, so it uses the versions and the rules that CI does.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: scripts/lint
        language: script
        types_or: [python, toml]
        pass_filenames: false
