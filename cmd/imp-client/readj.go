package main

import (
	"os"

	"imp/internal/cli"
	"imp/internal/cli/signing"
	"imp/internal/config"
)

// impConfig returns as much of the IMP's settings as this user may read.
func impConfig() (*config.Config, error) { return signing.Settings(config.Locate(os.LookupEnv)) }

// readSavedRequest reads J from the one FILE in args, or from stdin.
func readSavedRequest(args []string) (cli.SavedJ, error) {
	switch len(args) {
	case 0:
		return cli.ReadJ("-")
	case 1:
		return cli.ReadJ(args[0])
	}
	return cli.SavedJ{}, usageError("it takes one FILE at most")
}
