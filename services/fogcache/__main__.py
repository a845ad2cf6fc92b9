from fogcache._cli import main

main()
