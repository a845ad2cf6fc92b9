from fogload._cli import main

main()
