from chargecard.cli.main import main

main()
