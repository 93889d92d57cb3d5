"""`python -m jetcal`."""

from jetcal.cli import run

if __name__ == "__main__":
    run()
