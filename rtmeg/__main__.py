from rtmeg.cli import main

main()
