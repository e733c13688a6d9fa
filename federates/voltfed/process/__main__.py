"""``python -m voltfed.process CONFIG`` starts one process of a built folder."""

from voltfed.process.running import main

if __name__ == "__main__":
    main("python -m voltfed.process", {})
