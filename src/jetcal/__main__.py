"""`python -m jetcal`."""

from jetcal.cli import main

if __name__ == "__main__":
    main()
