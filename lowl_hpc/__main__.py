from lowl_hpc.cli.main import main

main()
