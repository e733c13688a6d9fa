"""``python -m voltfed_runner.federation CONFIG``: how voltfed 0.1.0's folders start a process."""

from voltfed.process.running import main
from voltfed_runner.federation import STARTERS

if __name__ == "__main__":
    main("python -m voltfed_runner.federation", STARTERS)
