from voltfed_runner.cli import main

main()
